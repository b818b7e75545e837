import { spawnSync } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { existsSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { buildSchema } from 'graphql'
import { describe, expect, onTestFinished, test } from 'vitest'
import { typesText } from '../../src/cli/types/types-text.js'
import { loadMappingsFolder } from '../../src/whitelist/load.js'
import { manifestFor, nodeEnv, projectFor, runCli, scratchFolder, writeFiles } from '../support/cli.js'
import { expectedRows, lacksRecordings, testReplay } from '../support/node/recordings.js'
import { testDatabase } from '../support/postgres/databases.js'
import { serveDatabase } from '../support/served.js'

const OPENING = `import type { BlockEvent, TypedAction, TypedDelta } from 'shipgraph'
  declare const block: BlockEvent
  type Cut<Row, Keys extends keyof Row> = Row extends unknown ? Pick<Row, Keys> : never
  type Action = Cut<TypedAction, 'contract' | 'action' | 'data' | 'decode_error'>
  type Delta = Cut<TypedDelta, 'contract' | 'table' | 'data' | 'decode_error'>
`

/** What tsc says of the code beside the folder's types. Those are checked as source, since it skips declarations. */
function complaints(cwd, code) {
  writeFiles(cwd, { 'use.mts': OPENING + code, 'types.mts': readFileSync(join(cwd, 'shipgraph-types.d.ts')) })
  mkdirSync(join(cwd, 'node_modules'))
  symlinkSync(resolve('.'), join(cwd, 'node_modules/shipgraph'))
  const flags = '--noEmit --strict --noUncheckedIndexedAccess --skipLibCheck --module nodenext use.mts types.mts'
  const { stdout, stderr, status } = spawnSync(resolve('node_modules/.bin/tsc'), flags.split(' '), { cwd })
  return status === 0 ? '' : `${status}: ${stdout}${stderr}`.slice(0, 3000)
}

const TRANSFERS = `
  for (const action of block.actions) {
    // @ts-expect-error
    action.data.quantity
    if (action.contract !== 'eosio.token' || action.action !== 'transfer') continue
    const quantity: string = action.data.quantity
    // @ts-expect-error
    action.data.quantityy
    // @ts-expect-error
    const wrong: number = action.data.memo
    if (action.decode_error === null) action.data satisfies { from: string; to: string }
  }
  for (const delta of block.table_deltas) {
    if (delta.contract !== 'eosio.token' || delta.table !== 'accounts') continue
    const balance: string = delta.data.balance
    // @ts-expect-error
    delta.data.supply
  }
`

describe.skipIf(lacksRecordings())('the types of a recording', () => {
  const served = serveDatabase('tour')

  test('come from the database with no node, and are true of every expected row', async () => {
    const cwd = scratchFolder()
    expect(await runCli(['types'], { cwd, env: { PG_DATABASE_URL: served.url } })).toMatchObject({ code: 0 })
    const literals = (relation, column) =>
      expectedRows('tour', relation)
        .filter(({ present }) => present !== false)
        .map(({ contract, data, decoded, ...row }) =>
          JSON.stringify({ contract, [column]: row[column], data, decode_error: decoded ? null : 'why' }),
        )
    const [actions, deltas] = [
      literals('actions', 'action'),
      ['table_deltas', 'table_rows'].flatMap((relation) => literals(relation, 'table')),
    ]
    expect(actions.some((row) => row.includes('"why"'))).toBe(true)
    const rows = (type, all) => [...new Set(all)].map((row) => `void (${row} satisfies ${type})\n`).join('')
    const mint = actions.find((row) => row.includes('"asset_id":"'))
    const wrong = [
      mint.replace(/"asset_id":"\d+"/, '"asset_id":7'),
      mint.replace('["uint8",1]', '["uint8","1"]'),
      mint.replace(/"owner":"\w+",/, ''),
    ]
    const refused = wrong.map((row) => `// @ts-expect-error\n${rows('Action', [row])}`).join('')
    expect(complaints(cwd, rows('Action', actions) + rows('Delta', deltas) + refused + TRANSFERS)).toBe('')
  })

  test('are in the schema whatever the files say, and no plugin is run for it', async () => {
    const env = { PG_DATABASE_URL: served.url }
    const [plain, broken, narrower] = await Promise.all([
      runCli(['schema'], { cwd: scratchFolder(), env }),
      runCli(['schema'], {
        cwd: scratchFolder({ 'mappings/app.yml': 'whitelist: [', 'exits.mjs': 'process.exit(3)' }),
        env: { ...env, PLUGINS: 'exits.mjs' },
      }),
      runCli(['schema'], { cwd: projectFor(['eosio.token']), env }),
    ])
    expect(plain.stdout).toContain('actions_eosio_token__transfer(')
    expect(broken).toMatchObject({ code: 0, stdout: plain.stdout, stderr: expect.stringContaining('app.yml') })
    expect(narrower.stdout).toBe(plain.stdout)
  })

  test('are in the schema for a role that only reads, also where a mapping asks for an index', async () => {
    const role = `reader_${randomUUID().slice(0, 8)}`
    const indexed = `INSERT INTO mappings (chain, contract, tables)
      VALUES ('l1', 'eosio.token', '[{"table": "accounts", "indexes": ["balance.amount"]}]')`
    await served.query(`${indexed}; CREATE ROLE ${role} LOGIN PASSWORD 'reads';
      GRANT USAGE ON SCHEMA internal TO ${role}; GRANT SELECT ON ALL TABLES IN SCHEMA public, internal TO ${role}`)
    onTestFinished(async () => void (await served.query(`DROP OWNED BY ${role}; DROP ROLE ${role}`)))
    const url = Object.assign(new URL(served.url), { username: role, password: 'reads' })
    expect(await runCli(['schema'], { cwd: scratchFolder(), env: { PG_DATABASE_URL: url.href } })).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('rows_eosio_token__accounts('),
    })
  })

  test('come from the node while the database is empty, as the typed fields of the schema do', async () => {
    const [replay, { url }] = await Promise.all([testReplay('tour'), testDatabase()])
    const options = { cwd: projectFor(['eosio.token', '*']), env: { PG_DATABASE_URL: url, ...nodeEnv(replay) } }
    expect(await runCli(['types'], options)).toMatchObject({ code: 0 })
    const others = ['eosio', 'eosio.tokens', 'eosio.toke1', 'zz'].map(
      (contract) => `void ({ contract: '${contract}', action: 'x', data: 1, decode_error: null } satisfies Action)\n`,
    )
    const unknown = `for (const { contract, data } of block.actions)
      // @ts-expect-error
      if (contract === 'another') data.from`
    expect(complaints(options.cwd, TRANSFERS + others.join('') + unknown)).toBe('')
    expect((await runCli(['schema'], options)).stdout).toContain('actions_eosio_token__transfer(')
  })
})

test('a fresh project gets the types and the schema of the simulated chain, with nothing running', async () => {
  const cwd = scratchFolder()
  expect(await runCli(['types'], { cwd })).toMatchObject({ code: 0 })
  expect(complaints(cwd, TRANSFERS)).toBe('')
  expect((await runCli(['schema'], { cwd })).stdout).toContain('rows_eosio_token__accounts(')
  expect(existsSync(join(cwd, '.data'))).toBe(false)
})

test('the schema has the tables that a plugin has yet to make, and makes none', async () => {
  const { url, query } = await testDatabase()
  const cwd = scratchFolder({
    'totals.mjs': `import { sql } from 'shipgraph'
      console.log('not a schema')
      export const tables = ['sent']
      export const setup = (db) => sql\`CREATE TABLE sent (account text PRIMARY KEY)\`.execute(db)
      export function onBlock() {}`,
  })
  const options = { cwd, env: { PG_DATABASE_URL: url, PLUGINS: 'totals.mjs' } }
  const { stdout } = await runCli(['schema', '--plugins'], options)
  expect(Object.keys(buildSchema(stdout).getQueryType().getFields())).toContain('app_sent_by_pk')
  expect(await query(`SELECT FROM pg_class WHERE relname = 'sent'`)).toEqual([])
})

test('no name or shape in an ABI breaks the file, and older versions stay possible', () => {
  const names = ["'; throw 1; '", '*/', '\\', '\n', '\u2028', '`$' + '{x}`', '__proto__', 'new', '', '1st', '😀']
  const struct = (name, fields, base = '') => ({
    name,
    base,
    fields: fields.map(([name, type]) => ({ name, type })),
  })
  const chain = Array.from({ length: 3000 }, (_, at) => struct(`s${at}`, [['next', `s${at + 1}?`]]))
  const abi = (fields) => ({
    version: 'eosio::abi/1.2',
    types: Object.entries({ maybe: 'maybe?', lists: 'lists[]', round: 'round' }).map(([new_type_name, type]) => ({
      new_type_name,
      type,
    })),
    variants: [{ name: 'either', types: [...names.slice(0, 6), 'either', 'float32'] }],
    structs: [
      ...names.slice(0, 6).map((name) => struct(name, [[name, 'bool']])),
      ...chain,
      struct(
        'odd',
        names.map((name) => [name, 'uint8']),
      ),
      struct('tree', [['children', 'tree[]']]),
      struct('ord', [['tree', 'tree']]),
      struct('shapes', [...['maybe', 'lists', 'either', 's0', 'round?'].map((type) => [type, type])], 'ord'),
      struct('changed', fields),
    ],
    actions: ['odd', 'shapes', 'changed'].map((name) => ({ name, type: name })),
  })
  const abis = [
    abi([
      ['id', 'uint64'],
      ['note', 'string$'],
      ['added', 'bool'],
    ]),
    abi([['id', 'uint32']]),
  ]
  const cwd = scratchFolder({ 'mappings/app.yml': manifestFor(['rec']) })
  const [{ entries }] = loadMappingsFolder(join(cwd, 'mappings')).manifests
  const contracts = [{ name: 'rec', abis, stored: { actions: [], tables: [] } }]
  writeFiles(cwd, { 'shipgraph-types.d.ts': typesText({ chain: 'l1', entries, contracts }) })
  const row = (action, data) =>
    `void (${JSON.stringify({ contract: 'rec', action, data, decode_error: null })} satisfies Action)\n`
  const shapes = { maybe: null, lists: [[], [[]]], s0: { next: null }, 'round?': null, tree: { children: [] } }
  const code = [
    row('odd', Object.fromEntries(names.map((name) => [name, 1]))),
    row('shapes', { ...shapes, either: ['either', ['*/', { '*/': true }]] }),
    row('shapes', { ...shapes, either: ['float32', 'NaN'] }),
    `// @ts-expect-error\n${row('shapes', { ...shapes, either: ['float32', 1], lists: [[1]] })}`,
    row('changed', { id: 1 }),
    row('changed', { id: '1', added: true }),
    `// @ts-expect-error\n${row('changed', { id: '1' })}`,
    `for (const { action, data } of block.actions) if (action === 'changed') data.added satisfies boolean | undefined`,
  ]
  expect(complaints(cwd, code.join(''))).toBe('')
})
