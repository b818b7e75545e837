import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { token } from '../../src/devchain/traffic.js'
import { fixFindings, verify } from '../../src/janitor/inspect/verify.js'
import { writeFiles } from '../support/cli.js'
import { flawedRpc } from '../support/node/flawed-node.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'

const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'))

describe.skipIf(lacksRecordings())('on tour', () => {
  test('verify names rows changed, deleted and added by hand, and mends them', async (context) => {
    const { index, must, cli, query, check } = await replayRig(context, 'tour')
    await index({ to: 115 })
    await query(`UPDATE table_rows SET data = '{}' WHERE "table" = 'keyless' AND row_key = 5;
      DELETE FROM table_rows WHERE "table" = 'keyless' AND row_key = 9;
      DELETE FROM table_rows WHERE contract = 'noabi';
      INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data) VALUES ('l1', 'puppet', 'keyless', 'eve', 77, '77', '{}')`)
    const { code, stdout } = await cli('verify').exited
    expect(code).toBe(1)
    expect(stdout).toContain('note: puppet unlisted cannot be read over RPC')
    expect(stdout.match(/row_key=\d+ \w+ \w+/g).sort()).toEqual([
      'row_key=1 is not',
      'row_key=5 has data',
      'row_key=77 is not',
      'row_key=9 is missing',
    ])
    expect(await must('verify --fix')).toContain('the database agrees with the node')
    expect(await check()).toBe('')
  })

  test('repair finds a false id and a deleted range, and mends them', async (context) => {
    const { cwd, index, must, query, check } = await replayRig(context, 'tour')
    await index({ to: 115 })
    for (const name of ['blocks', 'transactions', 'actions', 'table_deltas'])
      await query(`DELETE FROM ${name} WHERE block_num BETWEEN 40 AND 60`)
    await query(`UPDATE blocks SET block_id = repeat('f', 64) WHERE block_num = 80`)
    await must('repair scan l1')
    const [forked, missing] = ['forked', 'missing'].map((kind) => `.repair/l1-1-115-${kind}-blocks.json`)
    expect([readJson(cwd, forked), readJson(cwd, missing)]).toEqual([
      [{ start: 80, end: 80, ids: ['f'.repeat(64)] }],
      [{ start: 40, end: 60, count: 21 }],
    ])
    const state = () =>
      query('SELECT block_id FROM blocks UNION ALL SELECT blocks::text FROM internal.rewrites ORDER BY 1')
    const before = await state()
    await must(`repair repair l1 ${forked} --dry`)
    expect(await state()).toEqual(before)
    await must(`repair repair l1 ${forked}`)
    await must(`repair fill-missing l1 ${missing}`)
    expect(await check()).toBe('')
  })
})

describe.concurrent('on the dev chain', () => {
  test('a rewrite mends the rows of its blocks, and brings back no outdated version of another', async (context) => {
    const { index, query, matchesModel } = await devRig(context)
    await index({ to: 40 })
    await matchesModel()
    const rows = async () => (await query('SELECT r::text FROM table_rows r ORDER BY 1')).map(({ r }) => r)
    const changed = `(contract, "table", scope, row_key) IN (
      SELECT contract, "table", scope, row_key FROM table_deltas WHERE block_num <= 20
      GROUP BY 1, 2, 3, 4 HAVING bool_and(present))`
    const right = await rows()
    for (const damage of ['DELETE FROM table_rows', `UPDATE table_rows SET data = '{}', block_num = 0`]) {
      await query(`${damage} WHERE ${changed}`)
      expect(await rows()).not.toEqual(right)
      await index({ from: 1, to: 20, rewrite: true })
      expect(await rows()).toEqual(right)
    }
  })

  test('quick-scan needs no node, keeps to its range and writes where -o says; view shows a report', async (context) => {
    const { cwd, index, must, cli, query } = await devRig(context)
    await index({ to: 40 })
    await query('DELETE FROM partitions.blocks_l1__1 WHERE block_num IN (3, 9, 10, 11, 12, 20, 38)')
    await must('repair quick-scan l1 -f 5 -l 30 -b 6 -o reports/mine', { SHIP_WS_URL: '', RPC_URL: '' })
    expect(readJson(cwd, 'reports/mine-missing-blocks.json')).toEqual([
      { start: 9, end: 12, count: 4 },
      { start: 20, end: 20, count: 1 },
    ])
    expect(await must('repair view reports/mine-missing-blocks.json')).toMatch(
      /^9 to 12 \(4 blocks\)\n20 to 20 .*\n2 ranges\n$/,
    )
    writeFiles(cwd, { 'bad.json': '[{"start": 5}]' })
    expect(await cli('repair view bad.json').exited).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('bad.json is no report'),
    })
  })

  test('verify finds nothing while the chain moves and forks, with or without an indexer', async (context) => {
    const { chain, start, matchesModel } = await devRig(context, { chain: { forkChance: 0.1, abiChangeChance: 0.1 } })
    const indexer = start()
    await matchesModel()
    const producing = setInterval(() => chain.produce(), 50)
    context.onTestFinished(() => clearInterval(producing))
    const findings = await start({}, verify).result
    expect([String(findings.missing), findings.rows]).toEqual(['', []])
    await indexer.stop()
    expect((await start({}, verify).result).rows).toEqual([])
  })

  test('verify finds nothing when the head block is replaced while rows are compared', async (context) => {
    const { node, chain, index, start } = await devRig(context)
    await index({ to: 40 })
    const storedId = chain.head.id
    const forkOnce = ({ method }) => {
      if (method !== 'get_table_rows' || chain.head.id !== storedId) return
      chain.push(chain.transaction([token('transfer', 'alice', 'alice', 'bob', '1.0000 EOS', '')]))
      chain.fork(1)
    }
    const rpc = await flawedRpc(context, node.rpcUrl, { answer: forkOnce })
    expect((await start({ RPC_URL: rpc.url }, verify).result).rows).toEqual([])
    expect([chain.head.num, chain.head.id === storedId]).toEqual([40, false])
  })

  test('verify --fix mends a row whose delta is wrong too, and one that was loaded', async (context) => {
    const { index, start, query, matchesModel } = await devRig(context, { env: { INDEX_FROM_BLOCK: '25' } })
    await index({ to: 40 })
    for (const relation of ['table_rows', 'table_deltas', 'internal.base_rows'])
      await query(`UPDATE ${relation} SET data = '{}' WHERE "table" = 'stat' OR scope = 'alice'`)
    const findings = await start({}, verify).result
    expect(findings.rows.map(({ table }) => table).sort()).toEqual(['accounts', 'stat'])
    await start({}, (chain, signal) => fixFindings(chain, findings, signal)).result
    await matchesModel()
  })
})
