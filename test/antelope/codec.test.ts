import { readdirSync, readFileSync } from 'node:fs'
import { Serialize } from 'eosjs'
import fc from 'fast-check'
import { assertValidSchema } from 'graphql'
import { describe, expect, test } from 'vitest'
import { ByteWriter } from '../../src/antelope/byte-writer.js'
import { ContractAbi, decodeToValue } from '../../src/antelope/contract-abi.js'
import { ShipProtocol } from '../../src/antelope/ship/protocol.js'
import { typedModel } from '../../src/graphql/model/typed-contracts.js'
import { buildSchema } from '../../src/graphql/schema/schema.js'
import { lacksShared, sharedPath } from '../support/outside.js'

const typesOf = (abi) => Serialize.getTypesFromAbi(Serialize.createInitialTypes(), abi)
function byEosjs(abi, type, bytes) {
  const buffer = new Serialize.SerialBuffer({
    array: Uint8Array.from(bytes),
    textDecoder: new TextDecoder('utf-8', { ignoreBOM: true }),
  })
  return Serialize.getType(typesOf(abi), type).deserialize(buffer)
}
const read = (path) => readFileSync(sharedPath('public-data', path))
const struct = (name, types, base = '') => ({
  name,
  base,
  fields: types.map((type, index) => ({ name: `f${index}`, type })),
})

describe('the decoder', () => {
  test('agrees with eosjs on random ABIs and bytes', () => {
    const plain = fc.constantFrom(
      ...'bool int8 uint16 int32 uint32 int64 uint64 int128 uint128 float32 float64 float128 time_point_sec block_timestamp_type name bytes string checksum160 symbol symbol_code asset extended_asset'.split(
        ' ',
      ),
    )
    const typeAmong = (...more) =>
      fc
        .tuple(fc.oneof(plain, ...more.map((name) => fc.constant(name))), fc.constantFrom('', '', '?', '[]'))
        .map((parts) => parts.join(''))
    const abis = fc
      .tuple(
        fc.array(typeAmong(), { minLength: 1, maxLength: 3 }),
        fc.array(typeAmong('inner', 'choice'), { maxLength: 4 }),
        plain,
      )
      .map(([inner, outer, later]) => ({
        version: 'eosio::abi/1.2',
        types: [],
        structs: [struct('inner', inner), struct('outer', [...outer, `${later}$`])],
        variants: [{ name: 'choice', types: ['inner', 'string', 'int64'] }],
      }))
    const bytes = fc.array(fc.oneof({ weight: 3, arbitrary: fc.nat(2) }, fc.nat(255)), { maxLength: 300, size: 'max' })
    const spelt = (_, value) =>
      typeof value === 'string'
        ? value.replaceAll('\0', '\ufffd')
        : typeof value === 'number' && !Number.isFinite(value)
          ? String(value)
          : value
    let decoded = 0
    const property = fc.property(abis, bytes, (abi, bytes) => {
      const ours = decodeToValue(ContractAbi.fromDefinition(abi).type('outer'), Buffer.from(bytes))
      if (ours === undefined) return void expect(() => byEosjs(abi, 'outer', bytes)).toThrow()
      decoded++
      expect(ours).toEqual(JSON.parse(JSON.stringify(byEosjs(abi, 'outer', bytes), spelt)))
    })
    fc.assert(property, { seed: 3, numRuns: 3000 })
    expect(decoded).toBeGreaterThan(1500)
  })

  test.each([
    [
      'an alias cycle',
      {
        types: [
          { new_type_name: 'a', type: 'b' },
          { new_type_name: 'b', type: 'a' },
        ],
      },
      'aliases',
    ],
    ['a base cycle', { structs: [struct('a', [], 'a')] }, 'bases'],
    ['a struct in itself', { structs: [struct('a', ['a'])] }, 'nested'],
    ['billions of empty structs', { structs: [struct('a', ['e[]']), struct('e', [])] }, 'larger'],
  ])('%s is an error, and leaves no output', (_, abi, reason) => {
    const out = new ByteWriter()
    expect(
      ContractAbi.fromDefinition({ version: '', ...abi }).type('a')(Buffer.from('ffffffff0f', 'hex'), 0, 5, out),
    ).toEqual({ error: expect.stringContaining(reason) })
    expect(out.length).toBe(0)
  })
})

describe.skipIf(lacksShared())('public data', () => {
  test('every vector decodes to its expected value', () => {
    const vectors = read('vectors.jsonl')
      .toString()
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line))
    expect(vectors).toHaveLength(124)
    for (const { abi, type, hex, expected, source } of vectors) {
      expect(
        decodeToValue(ContractAbi.fromDefinition(JSON.parse(read(abi))).type(type), Buffer.from(hex, 'hex')),
        source,
      ).toEqual(expected)
    }
  })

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

  test('the typed schema of every public ABI is valid', () => {
    const contracts = readdirSync(sharedPath('public-data/abis')).map((file, index) => {
      const contract = `c${'abcdefghijklmnopqrstuvwxyz'[index]}`
      return {
        contract,
        abi: JSON.parse(read(`abis/${file}`)),
        entries: [{ contract, actions: ['*'], tables: ['*'], exclude: [] }],
      }
    })
    const schema = buildSchema(typedModel(contracts))
    assertValidSchema(schema)
    expect(Object.keys(schema.getQueryType().getFields()).length).toBeGreaterThan(800)
  })
})
