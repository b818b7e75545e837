import { isDeepStrictEqual } from 'node:util'
import pg from 'pg'
import { describe, expect, onTestFinished, test } from 'vitest'
import { folder, range, spelt } from '../graphql/typed/fold.js'
import { foldedRig } from '../omissions/folded-rig.js'
import { codeOf, post } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { replayRig } from '../support/rig.js'
import { serveDatabase } from '../support/served.js'
import { until } from '../support/waiting.js'

const INCOMPLETE = 'history-incomplete'
const COLUMNS = 'chain contract table scope row_key primary_key payer data raw decode_error block_num'
/** Tables that change often and are small, so that every block can be compared. */
const isSmall = ({ contract }) => ['eosio.token', 'collectibles', 'mining.game'].includes(contract)
const ACCOUNTS = "'l1', 'eosio.token', 'accounts'"
const ROWS_AT = `SELECT r.*, encode(raw, 'hex') AS raw
  FROM unnest($1::text[], $2::text[]) t (contract, name), table_rows_at('l1', t.contract, t.name, $3) r
  ORDER BY r.contract, "table", scope, row_key`

/** `toEqual` is slow on thousands of rows, so it is asked only to show a difference. */
const expectSame = (actual, expected, block) =>
  isDeepStrictEqual(actual, expected) || expect(actual, `at block ${block}`).toEqual(expected)

/**
 * Compares the tables of a recording with at_block at each of the blocks, and with the fold of the expected deltas
 * where there is an answer. Returns the blocks at which there is one.
 */
async function exactAmong({ url, query }, recording, blocks, keep?) {
  const { origin } = await startApiOn(url)
  const fold = folder(recording)
  const deltas = expectedRows(recording, 'table_deltas').filter(keep ?? Boolean)
  const tables = [...new Map(deltas.map((row) => [`${row.contract} ${row.table}`, row])).values()]
  const names = [tables.map(({ contract }) => contract), tables.map(({ table }) => table)]
  const variables = { where: keep && { contract: { _in: names[0] }, table: { _in: names[1] } } }
  const exact = []
  for (const block of blocks) {
    const [rows, answer] = await Promise.all([
      query({ name: 'rows at', text: ROWS_AT }, [...names, block]).catch((error) => error.hint ?? error),
      post(origin, {
        query: `query ($where: table_rows_bool_exp) { table_rows(at_block: ${block}, where: $where) { ${COLUMNS} } }`,
        variables,
      }),
    ])
    expectSame(rows, codeOf(answer) ?? answer.data.table_rows, block)
    if (rows === INCOMPLETE) continue
    expectSame(rows.map(spelt).sort(), fold(block, keep), block)
    exact.push(block)
  }
  return exact
}

async function session(url) {
  const client = new pg.Client(url)
  const warnings = []
  await client.on('notice', ({ message }) => warnings.push(message)).connect()
  onTestFinished(() => client.end())
  return { warnings, query: async (text) => (await client.query(text)).rows }
}

describe.skipIf(lacksRecordings())('table_rows_at', () => {
  const served = serveDatabase('tour')

  test('equals at_block at every block of tour, also while its deletes are not listed', async () => {
    expect(await exactAmong(served, 'tour', range(-1, 116))).toEqual(range(0, 115))
    await served.query('UPDATE internal.progress SET deletes_unlisted_to = 115; DELETE FROM internal.deleted_rows')
    expect(await exactAmong(served, 'tour', [40, 70, 100])).toEqual([40, 70, 100])
  })

  test.each([
    ["'l2', 'eosio.token', 'accounts', 5", "there is no chain 'l2' here (there is: l1)"],
    ["'l1', 'nobody', 'accounts', 5", "the table 'accounts' of 'nobody' is not whitelisted on l1"],
    ["NULL, 'eosio.token', 'accounts', 5", 'needs a chain, a contract, a table and a block'],
    [`${ACCOUNTS}, NULL`, "was given ('l1', 'eosio.token', 'accounts', NULL)"],
    [`${ACCOUNTS}, 116`, 'because the newest stored block is 115: ask for blocks 1 to 115'],
    [`${ACCOUNTS}, 5000000000`, 'because the newest stored block is 115'],
    [`${ACCOUNTS}, -1`, 'because there is no such block'],
  ])('refuses (%s), also with a filter that no row meets', async (args, message) => {
    for (const filter of ['true', "scope = 'nobody'", "chain = 'other'"])
      await expect(served.query(`SELECT count(*) FROM table_rows_at(${args}) WHERE ${filter}`)).rejects.toThrow(message)
  })

  test('serves just the readers of table_rows, in a read-only transaction and with any search_path', async () => {
    const { query } = await session(served.url)
    const role = `reader_of_past_${process.pid}`
    const expected = await query(`SELECT * FROM table_rows_at(${ACCOUNTS}, 100)`)
    expect(expected).not.toEqual([])
    const as = (grant, more = '') =>
      query(`ROLLBACK; BEGIN; CREATE ROLE ${role}; GRANT SELECT ON ${grant} TO ${role}; ${more};
        SET LOCAL ROLE ${role}; SET LOCAL search_path = ''; SET TRANSACTION READ ONLY`)
    await as('table_rows')
    // A subquery as an argument keeps the function from being inlined.
    const calls = ['100', "'100'", '100::bigint', 'block => 100', '(SELECT 100)'].map(
      (block) => `SELECT * FROM public.table_rows_at(${ACCOUNTS}, ${block})`,
    )
    for (const call of calls) expect(await query(call), call).toEqual(expected)
    await expect(query('TABLE internal.row_versions')).rejects.toThrow('permission denied for schema internal')
    for (const call of [calls[0], calls.at(-1)]) {
      await as('blocks')
      await expect(query(call)).rejects.toThrow('permission denied for table table_rows')
      await as('table_rows', 'ALTER TABLE table_rows ENABLE ROW LEVEL SECURITY')
      await expect(query(call)).rejects.toThrow('row security limits it')
    }
  })

  test('last_whole_block serves a role that has only sync_status, and tells it of an unknown chain', async () => {
    const { query } = await session(served.url)
    const role = `reader_of_tip_${process.pid}`
    await query(`BEGIN ISOLATION LEVEL REPEATABLE READ; CREATE ROLE ${role}; GRANT SELECT ON sync_status TO ${role};
      SET LOCAL ROLE ${role}`)
    expect(await query(`SELECT last_whole_block('l1') AS last`)).toEqual([{ last: 115 }])
    await expect(query(`SELECT last_whole_block('l2')`)).rejects.toThrow("there is no chain 'l2' here")
  })

  test('reads only the scope that a filter names, and warns of a table that no ABI has', async () => {
    const { query, warnings } = await session(served.url)
    const [{ 'QUERY PLAN': plan }] = await query(
      `EXPLAIN (FORMAT JSON) SELECT * FROM table_rows_at(${ACCOUNTS}, 100) WHERE scope = 'alice'`,
    )
    const nodes = (node) => [node, ...(node.Plans ?? []).flatMap(nodes)]
    const scans = nodes(plan[0].Plan).filter((node) => node['Relation Name'] === 'table_rows')
    expect(scans.map((scan) => JSON.stringify(scan).includes("'alice'"))).toEqual([true])
    await query(`SELECT FROM table_rows_at(${ACCOUNTS}, 100)`)
    expect(await query("SELECT FROM table_rows_at('l1', 'eosio.token', 'acounts', 100)")).toEqual([])
    expect(warnings).toEqual(["no ABI and no stored row of 'eosio.token' has a table 'acounts'"])
  })

  test('equals at_block after a load over RPC, and then with older blocks and a gap', async (context) => {
    const rig = await replayRig(context, 'tour', { replay: { at: 70 }, env: { INDEX_FROM_BLOCK: '60' } })
    const running = rig.start()
    await rig.standsAt(70)
    await rig.ready()
    rig.node.advance(1000)
    await rig.settlesAt(115)
    await running.stop()
    // The node cannot give these tables over RPC.
    const isLoaded = ({ contract, table }) => !['noabi', 'shifter'].includes(contract) && table !== 'unlisted'
    expect(await exactAmong(rig, 'tour', range(59, 115), isSmall)).toEqual(range(70, 115))
    expect(await exactAmong(rig, 'tour', [69, 70, 81, 115], isLoaded)).toEqual([70, 81, 115])
    await expect(rig.query("SELECT FROM table_rows_at('l1', 'noabi', 'things', 115)")).rejects.toThrow(
      'no block is known',
    )
    await rig.index({ from: 1, to: 50 })
    expect(await exactAmong(rig, 'tour', [30, 50, 51, 69, 70, 115], isLoaded)).toEqual([30, 50, 70, 115])
  })

  test('equals at_block after pruning, and fails in a transaction that pruning has overtaken', async (context) => {
    const rig = await replayRig(context, 'tour', { env: { PARTITION_SIZE: '20', MAX_RETAINED_BLOCKS: '40' } })
    await rig.index({ to: 115 }, { MAX_RETAINED_BLOCKS: '0' })
    const early = await session(rig.url)
    await early.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT')
    const running = rig.start()
    await until(async () => (await rig.value('SELECT min(first_block) FROM internal.partitions')) === 61)
    await expect(early.query(`SELECT FROM table_rows_at(${ACCOUNTS}, 70)`)).rejects.toThrow('run it again')
    await running.stop()
    expect(await exactAmong(rig, 'tour', range(58, 115), isSmall)).toEqual(range(60, 115))
    expect(await exactAmong(rig, 'tour', [1, 59, 60, 61, 81, 115])).toEqual([60, 61, 81, 115])
    await expect(rig.query(`SELECT FROM table_rows_at(${ACCOUNTS}, 59)`)).rejects.toThrow(
      /pruned: ask for blocks 60 to/,
    )
  })

  test('equals at_block after folding', async (context) => {
    const rig = await foldedRig(context)
    await rig.fold()
    expect(await exactAmong(rig, 'forks', [150, 299, 300, 301, 340, 397])).toEqual([300, 301, 340, 397])
    await expect(rig.query(`SELECT FROM table_rows_at(${ACCOUNTS}, 150)`)).rejects.toThrow('OMIT=old-deltas')
  })

  test('equals at_block on a restored node', async (context) => {
    const rig = await replayRig(context, 'restored', { env: { INDEX_FROM_BLOCK: '116' } })
    rig.start()
    await rig.settlesAt(131)
    expect(await exactAmong(rig, 'restored', [115, 116, 117, 125, 131])).toEqual([116, 117, 125, 131])
  })

  test('gives the whitelisted scopes with a warning, and refuses while wider ones are not loaded', async (context) => {
    const manifest = (scopes, exclude = []) => {
      const entry = { chain: 'l1', contract: 'eosio.token', actions: [], tables: [{ table: 'accounts', scopes }] }
      return JSON.stringify({ app_name: 'test', whitelist: [entry], exclude })
    }
    const rig = await replayRig(context, 'tour', { manifest: manifest(['alice']), env: { INDEX_FROM_BLOCK: '110' } })
    const running = rig.start()
    await rig.settlesAt(115)
    await running.stop()
    const { query, warnings } = await session(rig.url)
    const call = `SELECT DISTINCT scope FROM table_rows_at(${ACCOUNTS}, 115)`
    expect([await query(call), warnings]).toEqual([[{ scope: 'alice' }], [expect.stringContaining('only some scopes')]])

    const noBob = { chain: 'l1', contract: 'eosio.token', tables: [{ table: 'accounts', scopes: ['bob'] }] }
    await rig.apply({ 'mappings/app.yml': manifest(['*'], [noBob]) })
    await rig.index({ to: 115 }, { RPC_URL: '' })
    await expect(query(call)).rejects.toThrow('the table is still being loaded')
    rig.start()
    await rig.ready()
    expect([(await query(call)).length > 1, warnings.length]).toEqual([true, 2])
  })
})
