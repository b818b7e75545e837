import { expect, test } from 'vitest'
import { AbiTypes } from '../../src/antelope/abi-types.js'
import { ContractAbi, decodeToValue } from '../../src/antelope/contract-abi.js'
import { packAbi } from '../../src/antelope/encoder.js'
import { compileWalk } from '../../src/antelope/ship/walker.js'
import { TypedAbi } from '../../src/store/state/typed-fields.js'

// The expected values follow abi_serializer.cpp of Spring.

const struct = (name, type, base = '') => ({ name, base, fields: [{ name: type.replace(/\W/g, ''), type }] })
const version = 'eosio::abi/1.2'
const read = (abi, type, hex) =>
  decodeToValue(ContractAbi.fromBytes(packAbi({ version, ...abi })).type(type), Buffer.from(hex, 'hex'))
const EOS = '102700000000000004454f5300000000'

test.each([
  ['struct', { structs: [struct('asset', 'uint8')] }],
  ['variant', { variants: [{ name: 'asset', types: ['uint8'] }] }],
  ['alias', { types: [{ new_type_name: 'asset', type: 'uint8' }] }],
])('a built-in type wins over a %s of its name', (_, abi) => {
  expect(read(abi, 'asset[]', `01${EOS}`)).toEqual(['1.0000 EOS'])
  expect(new TypedAbi({ version, ...abi }).data('asset').fields.map(({ name }) => name)).toContain('amount')
})

test('so does extended_asset', () => {
  expect(read({ structs: [struct('extended_asset', 'uint8')] }, 'extended_asset', `${EOS}0000000000ea3055`)).toEqual({
    quantity: '1.0000 EOS',
    contract: 'eosio',
  })
})

test('a base is the struct, even where its name is a built-in type or a variant', () => {
  const structs = [struct('name', 'int8'), struct('a', 'uint8', 'name'), struct('b', 'bool', 'a')]
  const abi = { structs, variants: [{ name: 'a', types: ['bool'] }] }
  expect(read(abi, 'b', 'ff0201')).toEqual({ int8: -1, uint8: 2, bool: true })
  expect(read(abi, 'a', '0001')).toEqual(['bool', true])
})

test('a suffix wins over a struct of the same name', () => {
  expect(read({ structs: [struct('uint8[]', 'uint16')] }, 'uint8[]', '0107')).toEqual([7])
})

test('an ABI may define what its nodes do not have built in', () => {
  const structs = [struct('bitset', 'uint16'), struct('private_key', 'uint16')]
  expect(read({ structs }, 'private_key', '0306')).toEqual({ uint16: 0x603 })
  expect(read({ structs }, 'bitset', '0306')).toEqual({ uint16: 0x603 })
  expect(read({ structs, version: 'eosio::abi/1.3' }, 'bitset', '0306')).toBe('110')
})

test('a $ field is absent wherever the bytes end', () => {
  const structs = [struct('first', 'uint8'), struct('item', 'bool$', 'first')]
  const abi = { structs, variants: [{ name: 'choice', types: ['item[]'] }] }
  expect(read(abi, 'item[]', '02070108')).toEqual([{ uint8: 7, bool: true }, { uint8: 8 }])
  expect(read(abi, 'item[1]', '07')).toEqual([{ uint8: 7 }])
  expect(read(abi, 'choice?', '01000107')).toEqual(['item[]', [{ uint8: 7 }]])
  expect(read({ structs: [...structs, struct('then', 'int8', 'item')] }, 'then', '07')).toBeUndefined()
})

test('ABI 1.3 loads, whatever sections follow the known ones, and its bitset is typed as text', () => {
  const definition = {
    version: 'eosio::abi/1.3',
    structs: [struct('row', 'bitset')],
    tables: [{ name: 'rows', type: 'row' }],
  }
  const abi = ContractAbi.fromBytes(Buffer.concat([packAbi(definition), Buffer.from('0100', 'hex')]))
  expect(['00', '0306', '09ff'].map((hex) => decodeToValue(abi.table('rows'), Buffer.from(hex, 'hex')))).toEqual([
    { bitset: '' },
    { bitset: '110' },
    undefined,
  ])
  expect(new TypedAbi(abi.definition).data('row').fields).toMatchObject([{ name: 'bitset', reading: 'text' }])
})

test("a bitset in the node's own protocol is stepped over", () => {
  const walk = compileWalk(new AbiTypes({ version }), 'bitset', {}, new Float64Array())
  expect(walk(Buffer.from('09ff0177', 'hex'), 0, 4)).toBe(3)
})

test.each([
  ['uint32', '07000000', 7],
  ['uint32', '0700000001', '0700000001'],
  ['bool', '02', '02'],
  ['string', '023031', '01'],
  ['string', '01', { raw: '01' }],
  ['string?', '0101ff', { raw: '0101FF' }],
])('a return value of the type %s with the bytes %s is %j', (type, hex, value) => {
  const abi = ContractAbi.fromDefinition({ version, action_results: [{ name: 'act', result_type: type }] })
  expect(decodeToValue(abi.actionResult('act'), Buffer.from(hex, 'hex'))).toEqual(value)
  expect(decodeToValue(abi.actionResult('untyped'), Buffer.from(hex, 'hex'))).toBe(hex.toUpperCase())
})
