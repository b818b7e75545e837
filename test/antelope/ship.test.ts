import { readdirSync } from 'node:fs'
import { Serialize } from 'eosjs'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { ShipProtocol } from '../../src/antelope/ship/protocol.js'
import { BrokenMessage } from '../../src/antelope/ship/walker.js'
import { lacksShared, sharedPath } from '../support/outside.js'
import { byEosjs, mangled, read, typesOf } from './oracle.js'

describe.skipIf(lacksShared())('mainnet messages', () => {
  test('every SHiP message gives the actions and rows that eosjs finds', () => {
    const text = read('ship-abis/leap-v3.1.0.json').toString()
    const [abi, protocol] = [JSON.parse(text), ShipProtocol.from(text)]
    for (const file of readdirSync(sharedPath('public-data/ship-messages'))) {
      const bytes = read(`ship-messages/${file}`)
      const { traces, deltas, block } = file.includes('.traces.') ? { traces: bytes } : protocol.readResult(bytes)
      if (block) expect(block.id).toBe(byEosjs(abi, 'result', bytes)[1].this_block.block_id.toLowerCase())
      const theirs = (traces ? byEosjs(abi, 'transaction_trace[]', traces) : [])
        .flatMap(([, { status, action_traces }]) => (status === 0 ? action_traces.map(([, trace]) => trace) : []))
        .filter(({ creator_action_ordinal, receiver, act }) => !creator_action_ordinal || receiver === act.account)
        .map(({ receipt, act }) => `${receipt[1].global_sequence} ${act.account} ${act.name} ${act.data}`)
      const ours = (traces ? protocol.scanTraces(traces).transactions : []).flatMap(({ actions }) => actions)
      expect(
        ours.map(
          (one) =>
            `${one.globalSequence} ${one.contract} ${one.action} ${traces.toString('hex', one.dataStart, one.dataEnd).toUpperCase()}`,
        ),
        file,
      ).toEqual(theirs.sort())
      const rows = (deltas ? byEosjs(abi, 'table_delta[]', deltas) : []).flatMap(([, { name, rows }]) =>
        name === 'contract_row' ? rows : [],
      )
      const keys = rows
        .map(({ data }) => byEosjs(abi, 'contract_row', Buffer.from(data, 'hex'))[1])
        .map((row) => `${row.code} ${row.scope.replace(/^\.+$/, '')} ${row.primary_key}`)
      expect(
        [...(deltas ? protocol.scanDeltas(deltas).rows : [])].map((row) => `${row.contract} ${row.scope} ${row.key}`),
        file,
      ).toEqual(keys)
    }
  })

  test.each(['eosio-v2.0.0', 'eosio-v2.1.0'])("a message in the layout of %s is read by that node's ABI", (release) => {
    const [leap, text] = [JSON.parse(read('ship-abis/leap-v3.1.0.json')), read(`ship-abis/${release}.json`).toString()]
    const types = typesOf(JSON.parse(text))
    const pack = (type, value) => {
      const buffer = new Serialize.SerialBuffer()
      Serialize.getType(types, type).serialize(buffer, value)
      return Buffer.from(buffer.asUint8Array())
    }
    const [, result] = byEosjs(leap, 'result', read('ship-messages/telos-mainnet-300000000.bin'))
    const [block, traces, deltas] = [
      ['signed_block', result.block],
      ['transaction_trace[]', result.traces],
      ['table_delta[]', result.deltas],
    ].map(([type, hex]) => byEosjs(leap, type, Buffer.from(hex, 'hex')))
    const isNewer = release.endsWith('1.0')
    for (const [, one] of traces)
      one.action_traces = one.action_traces.map(([, trace]) =>
        isNewer
          ? ['action_trace_v1', { ...trace, account_disk_deltas: [{ account: 'alice', delta: '7' }] }]
          : ['action_trace_v0', trace],
      )
    const newerDeltas = deltas.map(([, { name, rows }]) => [
      'table_delta_v1',
      { name, rows: rows.map((row) => ({ ...row, present: row.present ? 2 : 0 })) },
    ])
    const parts = {
      ...result,
      traces: pack('transaction_trace[]', traces),
      deltas: pack('table_delta[]', isNewer ? newerDeltas : deltas),
    }
    const protocol = ShipProtocol.from(text)
    const ours = protocol.readResult(
      pack(
        'result',
        isNewer
          ? ['get_blocks_result_v1', { ...parts, block: ['signed_block_v0', { ...block, transactions: [] }] }]
          : ['get_blocks_result_v0', parts],
      ),
    )
    expect(ours.header).toEqual({
      producer: block.producer,
      previous: block.previous.toLowerCase(),
      timestampMs: Date.parse(`${block.timestamp}Z`),
    })
    const mine = protocol
      .scanTraces(ours.traces)
      .transactions.flatMap(({ actions }) => actions)
      .find(({ action }) => action === 'mine')
    expect(mine.diskDeltas).toEqual(isNewer ? [{ account: 'alice', delta: 7n }] : undefined)
    expect([...protocol.scanDeltas(ours.deltas).rows].map(({ present }) => present)).toEqual(
      deltas.find(([, { name }]) => name === 'contract_row')[1].rows.map(({ present }) => present),
    )
    expect(() => protocol.scanTraces(ours.traces.subarray(0, -1))).toThrow('cannot be read')
  })

  test('a mangled one is read to its end or is a BrokenMessage', () => {
    const protocol = ShipProtocol.from(read('ship-abis/leap-v3.1.0.json').toString())
    const counts = { read: 0, broken: 0 }
    for (const bytes of fc.sample(mangled(read('ship-messages/telos-mainnet-300000000.bin')), {
      seed: 7,
      numRuns: 2000,
    })) {
      let rows = []
      try {
        const { traces, deltas } = protocol.readResult(bytes)
        if (traces) protocol.scanTraces(traces)
        if (deltas) rows = protocol.scanDeltas(deltas).rows
        counts.read++
      } catch (error) {
        expect(error).toBeInstanceOf(BrokenMessage)
        counts.broken++
      }
      // Rows are read later, when it is too late to blame the node.
      expect([...rows].every(({ start, end }) => start <= end && end <= bytes.length)).toBe(true)
    }
    expect(Math.min(counts.read, counts.broken)).toBeGreaterThan(200)
  })
})
