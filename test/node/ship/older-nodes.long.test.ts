import { readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { verify } from '../../../src/janitor/inspect/verify.js'
import { codecOf, flawedRpc, flawedShip } from '../../support/node/flawed-node.js'
import { lacksRecordings } from '../../support/node/recordings.js'
import { sharedPath } from '../../support/outside.js'
import { replayRig } from '../../support/rig.js'

/** Writes Spring's messages again as an older release would, by that release's own ABI. */
function speaking(release) {
  const abi = readFileSync(sharedPath('public-data', 'ship-abis', `${release}.json`), 'utf8')
  const older = codecOf(abi)
  const is21 = release === 'eosio-v2.1.0'
  // A stream may mix both versions of a trace, where the release has both.
  const actionTrace = ([, trace], index) =>
    release === 'eosio-v2.0.0' || index % 2
      ? ['action_trace_v0', trace]
      : ['action_trace_v1', { ...trace, account_disk_deltas: [{ account: 'alice', delta: '7' }] }]
  const tableDelta = ([version, { name, rows }]) =>
    is21
      ? [
          'table_delta_v1',
          { name, rows: rows.map((row, index) => ({ ...row, present: row.present ? 1 + (index % 2) : 0 })) },
        ]
      : [version, { name, rows }]
  return {
    abi,
    status: (status) => older.write('result', ['get_status_result_v0', status]),
    block(result, _, { codec }) {
      const read = (type, hex) => codec.read(type, Buffer.from(hex, 'hex'))
      const convert = (type, hex, each) => (hex ? older.write(type, read(type, hex).map(each)) : is21 ? '' : null)
      const parts = {
        ...result,
        traces: convert('transaction_trace[]', result.traces, ([version, one]) => [
          version,
          { ...one, partial: null, action_traces: one.action_traces.map(actionTrace) },
        ]),
        deltas: convert('table_delta[]', result.deltas, tableDelta),
      }
      if (!is21) return older.write('result', ['get_blocks_result_v0', parts])
      const header = read('signed_block_header', result.block)
      const block = ['signed_block_v1', { ...header, prune_state: 0, transactions: [], block_extensions: [] }]
      return older.write('result', ['get_blocks_result_v1', { ...parts, block }])
    },
  }
}

describe.skipIf(lacksRecordings()).concurrent('older nodes', () => {
  test.for(['eosio-v2.0.0', 'eosio-v2.1.0', 'leap-v3.1.0'])('forks is indexed from %s', async (release, context) => {
    const { node, start, reaches, checkSettled, value } = await replayRig(context, 'forks', { replay: { at: 77 } })
    const ship = await flawedShip(context, node.shipUrl, speaking(release))
    start({ SHIP_WS_URL: ship.url })
    await reaches(77)
    node.advance(1000)
    expect(await checkSettled()).toBe('')
    expect(await value('SELECT chain_id FROM chains')).toBe(node.recording.chain_id)
    expect(await value('SELECT min(first_block) FROM internal.forks')).toBe(76)
    expect(await value('SELECT account_disk_deltas FROM actions WHERE action_ordinal = 1 LIMIT 1')).toEqual(
      release === 'eosio-v2.1.0' ? [{ account: 'alice', delta: '7' }] : null,
    )
  })

  test('EOSIO 2.0 needs RPC or CHAIN_ID for its chain id, and get_block for block ids', async (context) => {
    const { node, index, start } = await replayRig(context, 'forks', { replay: { at: 10 } })
    const SHIP_WS_URL = (await flawedShip(context, node.shipUrl, speaking('eosio-v2.0.0'))).url
    await expect(index({ to: 10 }, { SHIP_WS_URL, RPC_URL: '' })).rejects.toThrow('set CHAIN_ID or RPC_URL')
    await index({ to: 10 }, { SHIP_WS_URL, RPC_URL: '', CHAIN_ID: node.recording.chain_id })
    const rpc = await flawedRpc(context, node.rpcUrl, {
      answer: ({ method }) =>
        ({
          get_block_info: [404, { error: { code: 0, name: 'exception', what: 'Unknown Endpoint' } }],
          get_block: [200, { id: 'f'.repeat(64) }],
        })[method],
    })
    expect(String((await start({ SHIP_WS_URL, RPC_URL: rpc.url }, verify).result).forked)).toBe('1-10')
  })
})
