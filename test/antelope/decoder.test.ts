import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { ByteWriter } from '../../src/antelope/byte-writer.js'
import { ContractAbi, decodeToValue } from '../../src/antelope/contract-abi.js'
import { packAbi } from '../../src/antelope/encoder.js'
import { lacksShared } from '../support/outside.js'
import { testDatabase } from '../support/postgres/databases.js'
import { byEosjs, mangled, read } from './oracle.js'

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
})

test('whatever an ABI and its data are mangled into, Postgres takes what comes out', async () => {
  const types = ['string', 'symbol', 'asset', 'float64', 'time_point', 'symbol_code?', 'inner[]']
  const abi = packAbi({
    version: 'eosio::abi/1.2',
    structs: [struct('inner', ['string', 'float32']), struct('row', types)],
    tables: [{ name: 'rows', type: 'row', index_type: 'i64', key_names: [], key_types: [] }],
  })
  const data = fc.array(
    fc.oneof({ weight: 5, arbitrary: fc.nat(4) }, fc.constantFrom(0x22, 0x5c, 0xed, 0xa0, 0x80, 0xff)),
    {
      minLength: 400,
      maxLength: 400,
    },
  )
  const [definitions, values, errors] = [[], [], []]
  for (const [abiBytes, bytes] of fc.sample(fc.tuple(fc.oneof(mangled(abi), mangled(abi), fc.constant(abi)), data), {
    seed: 5,
    numRuns: 4000,
  })) {
    const [contract, out] = [ContractAbi.fromBytes(abiBytes), new ByteWriter()]
    const outcome = contract.table('rows')(Buffer.from(bytes), 0, bytes.length, out)
    definitions.push(contract.storableJson())
    if (typeof outcome === 'string') values.push(out.take())
    else errors.push(outcome.error)
  }
  expect(Math.min(values.length, errors.length)).toBeGreaterThan(100)
  const { query } = await testDatabase({ migrated: false })
  const taken = await query(
    `SELECT cardinality($1::jsonb[]) + cardinality($2::text[]) + count(convert_from(value, 'UTF8')::jsonb)::integer AS count
     FROM unnest($3::bytea[]) value`,
    [definitions, errors, values],
  )
  expect(taken).toEqual([{ count: 8000 }])
})
