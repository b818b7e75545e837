import { Numeric, Serialize } from 'eosjs'
import fc from 'fast-check'
import { beforeAll, describe, expect, test } from 'vitest'
import { BUILTIN_SIZES } from '../../src/antelope/abi-types.js'
import { ByteWriter } from '../../src/antelope/byte-writer.js'
import { ContractAbi } from '../../src/antelope/contract-abi.js'
import { Encoder } from '../../src/antelope/encoder.js'
import { createDatabase } from '../support/postgres/databases.js'

const SEED = Number(process.env.SEED ?? 12)

const struct = (name, ...fields) => ({
  name,
  base: '',
  fields: fields.map((field) => ({ name: field.split(' ')[0], type: field.split(' ')[1] })),
})
const ABI = {
  version: 'eosio::abi/1.3',
  types: [{ new_type_name: 'maybe', type: 'uint8?' }],
  structs: [
    struct('empty'),
    struct('later', 'a bool', 'b maybe$', 'c varuint32$'),
    struct('twins', 'a uint8', 'a uint8'),
    { ...struct('heir', 'a uint8'), base: 'later' },
    struct('mixed', 'flags bool[]', 'choice repeats?', 'text string', 'bits bitset', 'rest later[]$'),
  ],
  variants: [{ name: 'repeats', types: ['uint8', 'uint8', 'maybe', 'empty'] }],
}
const ALWAYS_LOSSY = ['twins', 'heir']
const TYPES = [
  ...Object.keys(BUILTIN_SIZES),
  ...ALWAYS_LOSSY,
  ...'extended_asset maybe maybe? maybe[] bool[2] float32[] later later[] repeats mixed'.split(' '),
]

/** The types of eosjs, with what it lacks, rounds or refuses written out. */
function encoderTypes() {
  const types = Serialize.createInitialTypes()
  const add = (name, serialize) => types.set(name, { ...types.get('bool'), name, serialize })
  const [int64, symbol] = [types.get('int64'), (buffer, code) => buffer.pushArray(Buffer.from(code.padEnd(7, '\0')))]
  add('bitset', (buffer, bits) => {
    buffer.pushVaruint32(bits.length)
    for (let end = bits.length; end > 0; end -= 8)
      buffer.push(Number.parseInt(bits.slice(Math.max(0, end - 8), end), 2))
  })
  add('time_point', (buffer, text) =>
    int64.serialize(buffer, text.includes('T') ? String(BigInt(Date.parse(`${text}Z`)) * 1000n) : text),
  )
  add('symbol', (buffer, text) => {
    const [, precision, code] = /^(\d+),([A-Z]*)$/.exec(text)
    buffer.push(Number(precision))
    symbol(buffer, code)
  })
  add('asset', (buffer, text) => {
    const [, whole, decimals = '', code] = /^(-?\d+)(?:\.(\d+))? ([A-Z]*)$/.exec(text)
    int64.serialize(buffer, whole + decimals)
    buffer.push(decimals.length)
    symbol(buffer, code)
  })
  add('private_key', (buffer, text) => {
    const [, curve, digits] = text.split('_')
    buffer.push(['K1', 'R1', 'WA'].indexOf(curve), ...Numeric.base58ToBinary(36, digits).slice(0, 32))
  })
  add('bool[2]', (buffer, flags) => buffer.push(...flags.map(Number)))
  const all = Serialize.getTypesFromAbi(types, ABI)
  // It takes no missing `$` field inside an array.
  all.set('later[]', {
    ...all.get('bool'),
    serialize(buffer, items) {
      buffer.pushVaruint32(items.length)
      for (const item of items) all.get('later').serialize(buffer, item)
    },
  })
  for (const field of all.get('mixed').fields) field.type = Serialize.getType(all, field.typeName)
  return all
}

function byEosjs(types, type, value) {
  const buffer = new Serialize.SerialBuffer()
  Serialize.getType(types, type).serialize(buffer, value)
  return Buffer.from(buffer.asUint8Array()).toString('hex')
}

const littleEndian = (value) => [...Buffer.from(BigInt64Array.of(value).buffer)]
const hex = (...texts) => fc.constantFrom(...texts.map((text) => [...Buffer.from(text, 'hex')]))
/** Arbitrary bytes, with many of those that mean something to some type. */
const BYTES = fc
  .array(
    fc.oneof(
      { weight: 6, arbitrary: hex('00', '01', '01', '02', '03', '80', 'ff') },
      { weight: 3, arbitrary: fc.array(fc.nat(255), { minLength: 1, maxLength: 8 }) },
      hex('8000', '8100', '808000', 'ffffffff0f', 'ffffffff7f', 'ffffffffff', '808080808000'),
      hex(
        '00000080',
        '0000c07f',
        '0100c0ff',
        '0000807f',
        '0000000000000080',
        '000000000000f87f',
        '010000000000f87f',
        '0100000000000000',
      ),
      hex('04454f5300000000', '04454f5300004100', '454f530000000000', '04656f2000000000', '0000000000000000'),
      hex('03efbfbd', '03efbbbf', '03eda080', '02c080', '02225c', '04f09f9880', '026100'),
      fc.bigInt(-(10n ** 14n), 3n * 10n ** 14n).map((ms) => littleEndian(ms * 1000n)),
      fc.bigInt(-2000n, 2000n).map(littleEndian),
    ),
    { minLength: 40, maxLength: 40 },
  )
  .map((parts) => Buffer.from(parts.flat()))

/** What a decoder makes of every beginning of each sample, up to two bytes past the first that it can read. */
function* readings(decode, samples) {
  const out = new ByteWriter()
  for (const sample of samples) {
    for (let end = 0, read = 0; end <= sample.length && read < 3; end++) {
      out.length = 0
      const outcome = decode(sample, 0, end, out)
      if (typeof outcome !== 'string') continue
      read++
      yield { outcome, bytes: sample.toString('hex', 0, end), json: out.bytes.toString('utf8', 0, out.length) }
    }
  }
}

describe(`on arbitrary bytes (SEED=${SEED})`, () => {
  const [samples, types] = [fc.sample(BYTES, { seed: SEED, numRuns: 1000 }), encoderTypes()]
  const database = {}
  beforeAll(async () => {
    Object.assign(database, await createDatabase({ migrated: false }))
    return database.drop
  })
  const throughJsonb = async (all) =>
    (await database.query('SELECT unnest($1::jsonb[])::text AS json', [all.map(({ json }) => json)])).map(
      ({ json }) => json,
    )

  test.each(TYPES)('a %s that needs no raw encodes back to its bytes after jsonb', async (type) => {
    const all = [...readings(ContractAbi.fromDefinition(ABI).type(type), samples)]
    const exact = all.filter(({ outcome }) => outcome === 'exact')
    const values = (await throughJsonb(exact)).map((json) => JSON.parse(json))
    const [bytes, ours] = [exact.map((one) => one.bytes), new Encoder(ABI)]
    expect(values.map((value) => byEosjs(types, type, value))).toEqual(bytes)
    expect(values.map((value) => ours.encode(type, value).toString('hex'))).toEqual(bytes)
    expect(all.length - exact.length).toBeGreaterThan(0)
    expect(exact.length > 0).toBe(!ALWAYS_LOSSY.includes(type))
  })

  test.each(TYPES)('no two return values of the type %s are stored alike', async (type) => {
    const abi = ContractAbi.fromDefinition({ ...ABI, action_results: [{ name: 'act', result_type: type }] })
    const decode = abi.actionResult('act')
    const some = samples.slice(0, 300)
    const lengths = [...readings(abi.type(type), some)].map(({ bytes }) => Buffer.from(bytes, 'hex'))
    // A misfit is stored in hex, which is how the bytes after a length would be spelt.
    const all = [...lengths, ...lengths.map((bytes) => bytes.subarray(1))].map((bytes) => {
      const out = new ByteWriter()
      decode(bytes, 0, bytes.length, out)
      return { bytes: bytes.toString('hex'), json: out.take().toString() }
    })
    expect(new Set(await throughJsonb(all)).size).toBe(new Set(all.map(({ bytes }) => bytes)).size)
  })
})

test.each([
  ['bool', '01', '02', true],
  ['varuint32', '01', '8100', 1],
  ['varuint32', 'ffffffff0f', 'ffffffffff', 2 ** 32 - 1],
  ['varint32', '01', '818080808000', -1],
  ['float32', '00000000', '00000080', 0],
  ['float64', '000000000000f87f', '000000000000f8ff', 'NaN'],
  ['time_point', 'e803000000000000', 'e903000000000000', '1970-01-01T00:00:00.001'],
  ['time_point', '185c73cc0c448403', 'ff5f73cc0c448403', '9999-12-31T23:59:59.999'],
  ['symbol', '04454f5300000000', '04454f5300004100', '4,EOS'],
  ['string', '03efbfbd', '01ff', '\ufffd'],
  ['bytes', '01ab', '8100ab', 'AB'],
  ['bitset', '0306', '030e', '110'],
  ['bitset', '0a0102', '0a01fe', '1000000001'],
  ['maybe', '0107', '0207', 7],
  ['maybe?', '00', '0100', null],
  ['repeats', '0007', '0107', ['uint8', 7]],
])('of two spellings of a %s, %s needs no raw and %s does', (type, usual, other, value) => {
  const [decode, out] = [ContractAbi.fromDefinition(ABI).type(type), new ByteWriter()]
  const read = (text) => [decode(Buffer.from(text, 'hex'), 0, text.length / 2, out), JSON.parse(out.take().toString())]
  expect([read(usual), read(other)]).toEqual([
    ['exact', value],
    ['lossy', value],
  ])
})
