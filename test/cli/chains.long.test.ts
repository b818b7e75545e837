import { spawn } from 'node:child_process'
import { cpSync, existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { describe, expect, onTestFinished, test } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { buildDeclaredIndexes } from '../../src/janitor/partitions/index-builder.js'
import { syncTypedIndexes } from '../../src/janitor/state/typed-indexes.js'
import { PostgresServer } from '../../src/postgres/embedded/postgres-server.js'
import { ChainRemoval } from '../../src/store/catalog/chain-removal.js'
import { registerChain } from '../../src/store/catalog/chains.js'
import { writeCursor } from '../../src/store/feed/cursor.js'
import { foldDeltas } from '../../src/store/omissions/folding.js'
import { declareIndex } from '../../src/store/partitions/declared-indexes.js'
import { MAIN, manifestFor, runCli, scratchFolder, startCli, writeFiles } from '../support/cli.js'
import { ask, post } from '../support/clients.js'
import { expectedRows, lacksRecordings, testReplay } from '../support/node/recordings.js'
import { lacksProgram } from '../support/outside.js'
import { devRig } from '../support/rig.js'
import { SOON, until } from '../support/waiting.js'

/** A hash of each chain's rows in every table, and every relation's name. */
async function contentsOf({ query }) {
  const relations = await query(`
    SELECT c.oid::regclass::text AS name, relkind = 'r' AND EXISTS (
      SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname = 'chain') AS has_chain
    FROM pg_class c WHERE relnamespace::regnamespace::text IN ('public', 'internal', 'partitions') ORDER BY 1`)
  const rows = []
  for (const { name } of relations.filter(({ has_chain }) => has_chain)) {
    rows.push(
      ...(await query(`SELECT '${name}' AS "table", chain, md5(string_agg(t::text, '' ORDER BY t::text))
        FROM ${name} t GROUP BY chain ORDER BY chain`)),
    )
  }
  return { rows, relations: relations.map(({ name }) => name), apps: await query('TABLE manifests ORDER BY app_id') }
}

const entryFor = (chain) => ({ chain, contract: 'guestbook', actions: ['*'], tables: ['*'] })

/** The chain l1, and then the chain `gone`, with an app of its own and a part in one of l1. */
async function twoChains(context) {
  const rig = await devRig(context, { blocks: 30, env: { PARTITION_SIZE: '20' } })
  await rig.apply({ 'mappings/both.yml': JSON.stringify({ app_name: 'both', whitelist: [entryFor('l1')] }) })
  await rig.index({ to: 30 })
  const before = await contentsOf(rig)
  await rig.apply({
    'mappings/both.yml': JSON.stringify({ app_name: 'both', whitelist: [entryFor('l1'), entryFor('gone')] }),
    'mappings/gone.yml': `${manifestFor(['eosio.token'], { app: 'own', chain: 'gone' })}
---
{ chain: gone, contract: eosio.token, tables: [{ table: accounts, indexes: [balance.amount] }] }`,
  })
  await rig.index({ to: 30 }, { CHAIN_NAME: 'gone' })
  await rig.start({ CHAIN_NAME: 'gone' }, (chain, signal) => syncTypedIndexes(chain, new Set(), signal)).result
  await rig.query(`INSERT INTO internal.consumers (chain, name) VALUES ('gone', 'nats')`)
  return { ...rig, before }
}

describe('chains remove', () => {
  test('asks first, and then leaves the database as it was before the chain came', async (context) => {
    const rig = await twoChains(context)
    // Enough pages for several slices.
    await rig.query(`
      INSERT INTO internal.base_rows (chain, contract, "table", scope, row_key, primary_key, data, block_num)
      SELECT 'gone', 'a', 'b', '', n, repeat('x', 1900), '{}', 0 FROM generate_series(1, 17000) n`)
    await rig.query(`UPDATE internal.progress SET omit = '{old-deltas}' WHERE chain = 'gone';
      UPDATE internal.consumers SET cursor = '${writeCursor('gone', { num: 30, id: null })}'`)
    await foldDeltas(rig.database, 'gone', { first: 1, last: 20 }, context.signal)
    await declareIndex(rig.database, { table: 'actions', chain: 'gone' }, 'by_parent', '(parent)')
    await rig.start({ CHAIN_NAME: 'gone' }, buildDeclaredIndexes).result
    const both = await contentsOf(rig)
    expect(both.relations.join()).toMatch(/partitions\.by_parent_.*table_rows_typed_/)
    for (const table of ['internal.folded_deltas', 'internal.stored_names'])
      expect(both.rows).toContainEqual(expect.objectContaining({ table, chain: 'gone' }))
    expect(await rig.must('chains list')).toMatch(/^gone {2}blocks 1 to 30, id \w{64}\nl1 {4}blocks 1 to 30, id/)

    expect(await rig.must('chains remove gone --dry-run')).toMatch(
      /^removing gone will:\n.* {2}delete 17,000 of internal\.base_rows/s,
    )
    const unconfirmed = await rig.cli('chains remove gone').exited
    expect([unconfirmed.code, unconfirmed.stderr]).toEqual([2, expect.stringContaining('add --yes')])
    const unknown = await rig.cli('chains remove gon --yes').exited
    expect([unknown.code, unknown.stderr]).toEqual([2, expect.stringContaining('the stored chains: gone, l1')])
    expect(await contentsOf(rig)).toEqual(both)

    expect(await rig.must('chains remove gone --yes')).toContain('the chain gone is removed')
    expect(await contentsOf(rig)).toEqual(rig.before)
  })

  test("is refused while the chain is indexed, and keeps another's indexer and a plugin's table", async (context) => {
    const rig = await twoChains(context)
    await rig.query(`CREATE TABLE volumes AS SELECT 'gone' AS chain`)
    rig.start()
    await until(() => rig.value(`SELECT true FROM internal.leases WHERE task = 'head'`))
    const refused = await rig.cli('chains remove l1 --yes').exited
    expect([refused.code, refused.stderr]).toEqual([2, expect.stringContaining('l1 is being indexed')])
    expect(await rig.must('chains remove gone --yes')).toContain('keep public.volumes')
    expect(await rig.query('TABLE volumes')).toEqual([{ chain: 'gone' }])
    rig.chain.extend(20)
    await rig.matchesModel()
  })

  test('is refused while an indexer only waits for its node', async (context) => {
    const rig = await devRig(context)
    rig.node.close()
    await rig.cli('start').url
    await expect.poll(() => rig.must('chains list'), SOON).toContain('being indexed')
    expect(await rig.cli('chains remove l1 --yes').exited).toMatchObject({ code: 2 })
  })

  test('gives up on a lock, holds up no reader, keeps the chain from starting, and goes on later', async (context) => {
    const rig = await twoChains(context)
    const reader = await rig.database.pool.connect()
    await reader.query('BEGIN; SELECT FROM transactions')
    const removal = new ChainRemoval(rig.database, 'gone', 300)
    await removal.begin()
    await expect(removal.finish(new AbortController().signal)).rejects.toThrow('lock timeout')
    expect(await rig.must('chains list')).toContain('gone  partly removed')
    await expect(rig.index({ to: 30 }, { CHAIN_NAME: 'gone' })).rejects.toThrow('gone is partly removed')

    const again = rig.cli('chains remove gone --yes')
    await until(() =>
      rig.value(`SELECT true FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query ~ 'DETACH'`),
    )
    expect(await rig.value(`SELECT count(*) FROM transactions WHERE chain = 'l1'`)).not.toBe('0')
    await again.stop('SIGKILL')
    await reader.query('COMMIT').finally(() => reader.release())
    await rig.must('chains remove gone --yes')
    expect(await contentsOf(rig)).toEqual(rig.before)
  })

  test("takes no partition of another chain whose name looks like the chain's own", async (context) => {
    const rig = await devRig(context, { blocks: 10 })
    await rig.index({ to: 10 })
    const before = await contentsOf(rig)
    for (const name of ['l1__1', 'l', '1']) {
      await registerChain(rig.database, { name, id: 'a', rpcEndpoint: '', partitionSize: 10 })
      await rig.must(`chains remove ${name} --yes`)
    }
    expect(await contentsOf(rig)).toEqual(before)
  })

  test.skipIf(lacksProgram('script'))('on a terminal, it takes the name as its confirmation', async (context) => {
    const rig = await devRig(context)
    const answer = async (line) => {
      const terminal = spawn('script', ['-qec', `'${process.execPath}' '${MAIN}' chains remove l1`, '/dev/null'], {
        cwd: rig.cwd,
        env: { PATH: process.env.PATH, PG_DATABASE_URL: rig.url },
      })
      terminal.stdin.write(`${line}\n`)
      return text(terminal.stdout)
    }
    expect(await answer('y')).toContain('nothing was removed')
    expect(await answer('l1')).toContain('the chain l1 is removed')
  })
})

test.skipIf(lacksRecordings())("the README's path: the simulated chain, and then one's own beside it", async () => {
  const cwd = scratchFolder()
  cpSync('mappings', join(cwd, 'mappings'), { recursive: true })
  const postgres = new PostgresServer(join(cwd, '.data'), { fsync: 'off' })
  onTestFinished(() => postgres.stop())
  const run = async (command) => {
    const { code, stdout, stderr } = await runCli(command.split(' '), { cwd })
    expect(code, `${command}: ${stdout}${stderr}`).toBe(0)
    return stdout
  }
  const npmStart = async (chain, block) => {
    const server = startCli(['dev'], { cwd, env: { SLOW_QUERY_MS: '600000' } })
    const origin = await server.url
    const where = `(where: { chain: { _eq: "${chain}" } })`
    const query = `{ sync_status${where} { last_block } whitelists${where} { history_ready } }`
    await until(async () => {
      const { sync_status = [], whitelists = [] } = (await ask(origin, query).catch(() => ({}))) ?? {}
      return sync_status[0]?.last_block >= block && whitelists.every(({ history_ready }) => history_ready)
    })
    return { ...server, origin }
  }
  const warningsOf = (server) => server.output().match(/(?<="warn".*"msg":).*/g) ?? []

  const simulated = await npmStart('dev', 4)
  expect(await run('verify')).toContain('the database agrees with the node')
  const report = (await run('repair scan dev')).match(/\S+-forked-blocks.json/)[0]
  writeFiles(cwd, { [report]: '[{ "start": 2, "end": 3 }]' })
  expect(await run(`repair dev ${report}`)).toContain('were stored again')
  await run('index --to 3 --rewrite')
  expect(await run('status')).toContain('dev')
  const tail = startCli(['tail', '--contract', 'eosio.token'], { cwd })
  await expect.poll(tail.output, SOON).toContain('eosio.token::')
  await tail.stop()
  expect(await run('chains list')).toMatch(/^dev {2}blocks 1 to \d+, being indexed, simulated\n$/)
  // Killed between a fork and its commit, it would leave blocks that the chain has dropped.
  await until(async () => {
    const { sync_status } = await ask(simulated.origin, '{ sync_status { last_block_id } }')
    simulated.child.kill('SIGSTOP')
    const copy = scratchFolder({ blocks: readFileSync(join(cwd, '.data/dev-chain.jsonl')) })
    if (new DevChain({ file: join(copy, 'blocks') }).head.id === sync_status[0].last_block_id) return true
    simulated.child.kill('SIGCONT')
  })
  await simulated.stop('SIGKILL')
  expect(await run('verify')).toContain('the database agrees with the node')

  const replay = await testReplay('accounts')
  const [, dotEnv] = /printf '(SHIP_WS_URL.*)' > \.env/.exec(readFileSync('README.md', 'utf8'))
  writeFiles(cwd, {
    '.env': dotEnv
      .replaceAll('\\n', '\n')
      .replace('ws://127.0.0.1:8080', replay.shipUrl)
      .replace('http://127.0.0.1:8888', replay.rpcUrl),
  })
  await run('init eosio.token')
  const own = await npmStart('l1', 92)
  const balances = expectedRows('accounts', 'table_rows').filter(
    ({ contract, table }) => contract === 'eosio.token' && table === 'accounts',
  )
  // The typed field comes a moment after its ABI.
  const query = '{ shown: rows_eosio_token__accounts { scope } }'
  const { shown } = await until(async () => (await post(own.origin, { query })).data)
  expect(shown.map(({ scope }) => scope).sort()).toEqual(balances.map(({ scope }) => scope).sort())
  await expect.poll(() => warningsOf(own), SOON).toEqual([expect.stringContaining('shipgraph chains remove dev')])
  expect(await run('verify')).toContain('the database agrees with the node')
  await run('repair scan dev')

  await run('chains remove dev --yes')
  expect(existsSync(join(cwd, '.data/dev-chain.jsonl'))).toBe(false)
  await own.stop()
  const again = await npmStart('l1', 92)
  expect(await run('chains list')).toMatch(/^l1 .*\n$/)
  await again.stop()
  expect(warningsOf(again)).toEqual([])

  writeFiles(cwd, { '.env': '' })
  const anew = await npmStart('dev', 4)
  expect(await run('verify')).toContain('the database agrees with the node')
  await anew.stop()
})
