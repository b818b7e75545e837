import { readdirSync, readFileSync } from 'node:fs'
import { codegen } from '@graphql-codegen/core'
import * as typescript from '@graphql-codegen/typescript'
import fc from 'fast-check'
import { getNamedType, isObjectType, parse, printSchema, validateSchema } from 'graphql'
import { describe, expect, test } from 'vitest'
import { typedModel } from '../../../src/graphql/model/typed-contracts.js'
import { buildSchema } from '../../../src/graphql/schema/schema.js'
import { lacksShared, sharedPath } from '../../support/outside.js'

const typed = (contract, abi, rules = {}) => ({
  contract,
  abi: { version: 'eosio::abi/1.2', ...abi },
  indexed: [],
  entries: [{ contract, actions: ['*'], tables: ['*'], accounts: null, exclude: [], ...rules }],
})
const struct = (name, fields) => ({ name, fields: fields.map(([name, type]) => ({ name, type })) })
const ofType = (type, ...names) => names.map((name) => ({ name, type }))

function validSchema(...contracts) {
  const schema = buildSchema(typedModel(contracts))
  expect(validateSchema(schema)).toEqual([])
  return schema
}

const typedRoots = (schema) => Object.keys(schema.getQueryType().getFields()).filter((name) => name.includes('__'))
const dataOf = (schema, root) => getNamedType(schema.getQueryType().getFields()[root].type).getFields().data.type

/** Runs GraphQL Code Generator, and checks that no two of its TypeScript types have one name. */
async function generate(schema) {
  const options = { filename: 'types.ts', documents: [], config: {}, plugins: [{ typescript: {} }] }
  const code = await codegen({
    ...options,
    schema: parse(printSchema(schema)),
    schemaAst: schema,
    pluginMap: { typescript },
  })
  const names = [...code.matchAll(/^export (?:type|enum) (\w+)/gm)].map(([, name]) => name)
  expect(names.length - new Set(names).size).toBe(0)
  return code
}

describe.skipIf(lacksShared())('the ABIs of public chains', () => {
  test('give each table and action a typed field, in one valid schema that GraphQL Code Generator accepts', async () => {
    const contracts = readdirSync(sharedPath('public-data', 'abis')).map((file, index) => {
      const json = JSON.parse(readFileSync(sharedPath('public-data', 'abis', file), 'utf8'))
      return typed(`${file.split('-')[0].slice(0, 10)}.${'abcdefghijklmnopqrstuvwxyz'[index]}`, json.abi ?? json)
    })
    expect(contracts.length).toBeGreaterThanOrEqual(20)
    const schema = validSchema(...contracts)
    for (const { contract, abi } of contracts) {
      for (const [prefix, members] of Object.entries({ rows: abi.tables, actions: abi.actions })) {
        for (const { name, type } of members) {
          const root = `${prefix}_${contract}__${name}`.replaceAll('.', '_')
          const { fields = [] } = abi.structs.find((one) => one.name === type) ?? {}
          const data = dataOf(schema, root)
          const names = isObjectType(data) ? Object.keys(data.getFields()) : []
          expect(names, root).toEqual(expect.arrayContaining(fields.map((field) => field.name)))
          expect(schema.getSubscriptionType().getFields()).toHaveProperty(`${root}_aggregate`)
        }
      }
    }
    expect(await generate(schema)).toMatch(
      /Rows_Eosio_Toke_\w__Accounts_Data_Balance = \{[^}]*amount\?: Maybe<Scalars\['String'\]/,
    )
  })
})

describe('an odd ABI', () => {
  test('keeps the field names that GraphQL allows, and respells the rest', async () => {
    const names = [
      'a b',
      'a_b',
      '.',
      '-',
      '',
      '1st',
      '__proto__',
      '_and',
      'bool_exp',
      'order_by',
      'fields',
      'Point',
      'point',
      '"""*/',
    ]
    const structs = [
      struct(
        'row',
        names.map((name) => [name, 'point']),
      ),
      struct('point', [['x', 'int8']]),
    ]
    const schema = validSchema(typed('odd', { structs, tables: ofType('row', 'rows') }))
    expect(Object.keys(dataOf(schema, 'rows_odd__rows').getFields()).join(' ')).toBe(
      'a_b2 a_b _ _2 f f1st f__proto__ _and2 bool_exp order_by fields Point point f_____',
    )
    await generate(schema)
  })

  test('gives a field to each of the tables whose names come to one', async () => {
    const tables = (...names) => ({ structs: [struct('row', [['x', 'asset']])], tables: ofType('row', ...names) })
    const contracts = [typed('c', tables('x.aggregate', 'x', 'a..b', 'x.data')), typed('c..a', tables('b'))]
    const model = typedModel(contracts)
    const schema = validSchema(...contracts)
    expect(
      [...model].filter(([, { only }]) => only).map(([field, { only }]) => `${field} ${only.contract} ${only.name}`),
    ).toEqual([
      'rows_c__a__b c a..b',
      'rows_c__x c x',
      'rows_c__x_aggregate0 c x.aggregate',
      'rows_c__x_data c x.data',
      'rows_c__a__b0 c..a b',
    ])
    expect(typedRoots(schema)).toHaveLength(10)
    await generate(schema)
  })

  test('falls back to JSON where it is deep, recurs, or names no type', () => {
    const chain = Array.from({ length: 5000 }, (_, level) => struct(`s${level}`, [['next', `s${level + 1}`]]))
    const fields = [
      ['loop', 'a'],
      ['self', 'row?'],
      ['lost', 'nothing'],
      ['lists', `name${'[]'.repeat(20_000)}`],
      ['base', 'heir'],
    ]
    const schema = validSchema(
      typed('deep', {
        types: [
          { new_type_name: 'a', type: 'b' },
          { new_type_name: 'b', type: 'a' },
        ],
        structs: [...chain, struct('row', fields), { ...struct('heir', []), base: 'heir' }],
        tables: [...ofType('s0', 'chain'), ...ofType('row', 'row')],
      }),
    )
    expect(Object.values(dataOf(schema, 'rows_deep__row').getFields()).map(({ type }) => String(type))).toEqual(
      fields.map(() => 'jsonb'),
    )
    let [type, levels] = [dataOf(schema, 'rows_deep__chain'), 0]
    for (; isObjectType(type); levels++) type = type.getFields().next.type
    expect([levels, type.name]).toEqual([6, 'jsonb'])
  })

  test('makes a schema of bounded size, however wide it is', () => {
    const names = Array.from({ length: 2000 }, (_, index) =>
      [...index.toString(5)].map((digit) => 'abcde'[digit]).join(''),
    )
    const structs = [
      struct(
        'row',
        names.slice(0, 15).map((name) => [name, 'inner']),
      ),
      struct(
        'inner',
        names.slice(0, 15).map((name) => [name, 'asset']),
      ),
    ]
    const schema = validSchema(
      typed('wide', { structs, tables: ofType('row', ...names), actions: ofType('row', ...names) }),
    )
    expect(typedRoots(schema)).toHaveLength(2 * 600)
    expect(Object.keys(schema.getTypeMap()).length).toBeLessThan(15_000)
  })

  test('never makes a schema that is not valid', () => {
    const word = fc.oneof(
      fc.constantFrom('data', 'sum', 'fields', 'aggregate', 'bool_exp', 'bool', 'exp', '_', '.', '_or', '2'),
      fc.string({ unit: 'binary', maxLength: 3 }),
    )
    const type = fc
      .tuple(
        fc.constantFrom('a', 'b', 'c', 'v', 'asset', 'uint64', 'extended_asset', 'none'),
        fc.constantFrom('', '', '[]', '?', '$', '[2]'),
      )
      .map((parts) => parts.join(''))
    const fields = fc.array(fc.tuple(word, type), { maxLength: 5 })
    const members = fc.array(
      fc.record({ name: fc.constantFrom('', 'x', '.x', 'x.data', 'x.aggregate', 'x.sum.fields', 'x.order.by'), type }),
      { maxLength: 4 },
    )
    const abis = fc.record({
      structs: fc.tuple(...['a', 'b', 'c'].map((name) => fields.map((some) => struct(name, some)))),
      variants: fc.constant([{ name: 'v', types: ['a'] }]),
      tables: members,
      actions: members,
    })
    fc.assert(
      fc.property(abis, (abi) => void validSchema(typed('x', abi))),
      { numRuns: 60 },
    )
  })
})

test('only what is whitelisted, and not wholly excluded, gets a field', () => {
  const abi = { tables: ofType('name', 'a', 'b', 'c'), actions: ofType('name', 'a', 'b', 'c') }
  const exclude = [
    { contract: 'x', actions: ['b', { action: 'c', where: [{ to: 'bob' }] }], tables: ['b'], accounts: null },
  ]
  const schema = validSchema(typed('x', abi, { tables: ['a', 'b'], exclude }))
  expect(typedRoots(schema).filter((name) => !name.endsWith('aggregate'))).toEqual([
    'rows_x__a',
    'actions_x__a',
    'actions_x__c',
  ])
})
