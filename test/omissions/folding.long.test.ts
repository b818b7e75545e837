import { describe, expect, test } from 'vitest'
import { expectFoldAt, stateAt } from '../graphql/typed/fold.js'
import { ask } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { expectedRows, lacksRecordings, recordingInfo } from '../support/node/recordings.js'
import { until } from '../support/waiting.js'
import { FOLDED_TO, foldedRig } from './folded-rig.js'

const ROWS = ['--only', 'table_rows']
const OLD_FILES = `SELECT sum(pg_relation_size(oid))::int FROM pg_class WHERE relname ~ '^table_deltas_l1__(1|101|201)$'`

describe.skipIf(lacksRecordings())('with OMIT=old-deltas, table_rows stays exact', () => {
  test('through a new entry and rewrites, and a rewrite without it restores every delta', async (context) => {
    const { contracts } = recordingInfo('forks')
    const { url, fold, check, index, apply, value, query } = await foldedRig(context, { manifest: contracts.slice(1) })
    // The files shrink by a vacuum that follows the fold.
    const isShrunk = async () => (await value(OLD_FILES)) === 0
    await fold({}, isShrunk)
    expect(await value(OLD_FILES)).toBe(0)
    expect(await value('SELECT count(*)::int FROM internal.folded_deltas WHERE NOT present')).toBeGreaterThan(0)
    await apply(contracts)
    await fold()
    expect(await check(...ROWS)).toBe('')

    // These bring back versions of rows that later blocks, still folded, have changed or deleted.
    const { origin } = await startApiOn(url)
    await index({ from: 1, to: 120, rewrite: true })
    await index({ from: 201, to: 300, rewrite: true })
    expect(await check(...ROWS)).toBe('')
    expect(await query('SELECT first_block, last_block FROM omissions')).toEqual([
      { first_block: 121, last_block: 200 },
    ])
    await expectFoldAt(origin, 'forks', [50, 120, FOLDED_TO, 397])
    for (const block of [121, 200, 250]) expect(await stateAt(origin, block)).toBe('history-incomplete')
    await fold({}, isShrunk)
    expect([await check(...ROWS), await value(OLD_FILES)]).toEqual(['', 0])

    await index({ from: 1, to: 397, rewrite: true }, { OMIT: '' })
    expect([await check(), await query('TABLE omissions'), await query('TABLE internal.folded_deltas')]).toEqual([
      '',
      [],
      [],
    ])
    await expectFoldAt(origin, 'forks', [121, 200, 250])
  })

  test('when older history takes the place of a state load, and when it is pruned', async (context) => {
    const { url, fold, check, start, value, index } = await foldedRig(context)
    await fold({ INDEX_FROM_BLOCK: '250' })
    await index({ from: 1, to: 100 }, { INDEX_FROM_BLOCK: '' })
    await fold({ INDEX_FROM_BLOCK: '' })
    await index({ from: 1, to: 397 })
    expect([await check(...ROWS), await value('SELECT count(*)::int FROM internal.state_loads')]).toEqual(['', 0])
    await fold()

    await index({ from: 1, to: 60, rewrite: true })
    const pruning = start({ MAX_RETAINED_BLOCKS: '100' })
    await until(async () => (await value('SELECT min(first_block) FROM internal.partitions')) === 201)
    await pruning.stop()
    expect(await value('SELECT min(block_num) FROM internal.folded_deltas')).toBeGreaterThan(200)
    await expectFoldAt((await startApiOn(url)).origin, 'forks', [FOLDED_TO, 397])
  })

  test('when a repair takes away a version for which the true one was deleted', async (context) => {
    const { fold, check, index, query } = await foldedRig(context)
    const victim = expectedRows('forks', 'table_rows').find(({ block_num }) => block_num < 200)
    await index({ to: 397 })
    await query(`UPDATE blocks SET block_id = repeat('f', 64) WHERE block_num = 250`)
    await query(
      `WITH wrong AS (
         UPDATE table_rows SET data = '{}', block_num = 250
         WHERE (contract, "table", scope, row_key) = ($1, $2, $3, $4) RETURNING *, true)
       INSERT INTO table_deltas TABLE wrong`,
      [victim.contract, victim.table, victim.scope, victim.row_key],
    )
    await fold()
    await index({ from: 250, to: 250, rewrite: true })
    expect(await check(...ROWS)).toBe('')
  })

  test('and keeps its labels, when a mapping changes', async (context) => {
    const { url, fold, apply, index } = await foldedRig(context)
    await fold()
    const tables = [{ table: 'accounts', table_key: 'balance' }]
    await apply({ 'mappings/token.yml': JSON.stringify({ chain: 'l1', contract: 'eosio.token', tables }) })
    await index({ to: 397 })
    const { table_rows: rows } = await ask(
      (await startApiOn(url)).origin,
      `{ table_rows(at_block: ${FOLDED_TO}, where: {contract: {_eq: "eosio.token"}, table: {_eq: "accounts"}}) {
        primary_key data } }`,
    )
    expect(rows).not.toEqual([])
    expect(rows.map((row) => row.primary_key)).toEqual(rows.map(({ data }) => data.balance))
  })
})
