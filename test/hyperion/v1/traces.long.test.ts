import { describe, expect, test } from 'vitest'
import { manifestFor } from '../../support/cli.js'
import { hyperionClient, serveHyperion } from '../../support/hyperion.js'
import { startApiOn } from '../../support/in-process.js'
import { lacksRecordings } from '../../support/node/recordings.js'
import { devRig } from '../../support/rig.js'
import { allRows, GET_ACTIONS, nodeTraces, servedTraces } from './expected.js'

describe.skipIf(lacksRecordings())('the traces of tour', () => {
  const served = serveHyperion({ recording: 'tour' })

  test('have the bytes and the receipts that eosjs reads in the stream', async () => {
    const expected = await nodeTraces('tour')
    const traces = (await servedTraces(served, expected)).map((row) => row.action_trace)
    expect(traces.length).toBe(expected.length)
    for (const [place, trace] of traces.entries()) expect(trace).toMatchObject(expected[place])
  })

  test('never have bytes that act_digest disproves', async () => {
    await served.query(`UPDATE internal.actions SET data = data || '{"memo": "forged"}' WHERE action = 'issue'`)
    const { body } = await served.post(GET_ACTIONS, { account_name: 'eosio.token', filter: 'eosio.token:issue' })
    const { act } = body.actions[0].action_trace
    expect([act.hex_data, act.hex_data_error]).toEqual([undefined, expect.stringContaining('act_digest')])
  })
})

test('an action under an override is encoded and spelt with that ABI', async (context) => {
  const rig = await devRig(context, { blocks: 20, chain: { traffic: 0 } })
  const fields = Object.entries({
    flag: 'bool',
    small: 'uint8[3]',
    when: 'time_point_sec',
    who: 'uint64',
    text: 'bytes',
    constructor: 'name$',
  })
  const abi = {
    version: 'eosio::abi/1.2',
    structs: [{ name: 'entry', base: '', fields: fields.map(([name, type]) => ({ name, type })) }],
    actions: [{ name: 'sign', type: 'entry' }],
  }
  const overrides = [{ first_block: 21, last_block: 21, file: 'guestbook.abi.json' }]
  await rig.apply({
    'mappings/app.yml': manifestFor(['guestbook']),
    'mappings/guestbook.yml': JSON.stringify({ chain: 'l1', contract: 'guestbook', abi_overrides: overrides }),
    'mappings/guestbook.abi.json': JSON.stringify(abi),
  })
  for (const id of ['1', '2']) {
    const sign = { contract: 'guestbook', action: 'sign', actor: 'alice', values: [id, 'alice', 'hi'] }
    rig.chain.push(rig.chain.transaction([sign]))
    rig.chain.produce()
  }
  await rig.index({ to: 22 })
  const { origin } = await startApiOn(rig.url, {}, context.onTestFinished)
  const rows = await allRows(
    hyperionClient(() => origin),
    'guestbook',
  )
  expect(rows.slice(-2).map(({ action_trace: { act } }) => [act.data, act.hex_data])).toEqual([
    [
      { flag: 1, small: [0, 0, 0], when: '1970-01-01T00:00:00', who: '3773036822876127232', text: '6869' },
      '01000000000000000000000000855c34026869',
    ],
    [{ id: 2, author: 'alice', message: 'hi' }, '02000000000000000000000000855c34026869'],
  ])
})
