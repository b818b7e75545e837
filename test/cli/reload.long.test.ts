import { readFileSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { manifestFor, nodeEnv, runCli, scratchFolder, startCli, writeFiles } from '../support/cli.js'
import { testDatabase } from '../support/postgres/databases.js'
import { beforeSuite } from '../support/served.js'
import { SOON } from '../support/waiting.js'

/** A plugin that notes the `word` of its import for each block. */
const noting = (table, from, more = '') => `import { sql } from 'shipgraph'
  import { word } from '${from}'
  export const name = '${table}'
  export const setup = (db) => sql\`CREATE TABLE IF NOT EXISTS ${table} (block int, word text)\`.execute(db)
  export const onUndo = (undo, db) => sql\`DELETE FROM ${table} WHERE block > \${undo.block_num}\`.execute(db)
  export async function onBlock({ block_num }, db) {
    await sql\`INSERT INTO ${table} VALUES (\${block_num}, \${word})\`.execute(db)
    ${more}
  }`
const word = (text) => `export const word = '${text}'`
const totals = (code) => `export const tables = ['totals'], version = 1
  export const setup = (db) =>
    db.schema.createTable('app.totals').ifNotExists().addColumn('id', 'integer', (id) => id.primaryKey()).execute()
  export function onBlock() { ${code} }`

describe('under dev', () => {
  const run = {}
  beforeSuite(async (cleanUp) => {
    const files = {
      'typed.ts': noting('typed', './lib/word.js'),
      'lib/word.ts': word('one'),
      'plain.mjs': noting('plain', './lib/word.mjs'),
      'lib/word.mjs': word('one'),
      'totals.mjs': totals(''),
    }
    const [cwd, database] = [scratchFolder(files, cleanUp), await testDatabase({}, cleanUp)]
    await runCli(['types', '--out', 'src/chain.d.ts'], { cwd, cleanUp })
    const env = { PG_DATABASE_URL: database.url, PLUGINS: 'typed.ts,plain.mjs,totals.mjs' }
    const dev = startCli(['dev'], { cwd, env, cleanUp })
    Object.assign(run, database, { cwd, dev, origin: await dev.url })
  })
  const save = (files) => writeFiles(run.cwd, files)
  const logs = (text) => expect.poll(run.dev.output, SOON).toContain(text)
  const column = async (query) => (await run.query(query).catch(() => [])).map((row) => Object.values(row)[0])
  const has = (query, ...expected) => expect.poll(() => column(query), SOON).toEqual(expected)
  const notes = (table, text) => has(`SELECT word FROM ${table} ORDER BY block DESC LIMIT 1`, text)
  const health = async () => (await fetch(`${run.origin}/v2/health`)).text()

  test('a file that a plugin imports takes effect when it is saved, also by a rename', async () => {
    await Promise.all([notes('typed', 'one'), notes('plain', 'one')])
    save({ 'lib/word.ts': word('two'), 'lib/.new': word('two') })
    renameSync(join(run.cwd, 'lib/.new'), join(run.cwd, 'lib/word.mjs'))
    await Promise.all([notes('typed', 'two'), notes('plain', 'two')])
  })

  test('a mistake in a plugin is shown with its line, and the last good one goes on', async () => {
    save({ 'lib/word.mjs': '\n\nexport const = 1' })
    await logs('lib/word.mjs:3: ')
    await expect.poll(health, SOON).toContain('lib/word.mjs:3')
    const [last] = await column('SELECT max(block) FROM plain')
    await has(`SELECT DISTINCT word FROM plain WHERE block > ${last}`, 'two')
    save({ 'lib/word.mjs': word('three'), 'typed.ts': noting('typed', './later/word') })
    await logs('typed.ts:2: ')
    save({ 'later/word.ts': word('three') })
    await Promise.all([notes('typed', 'three'), notes('plain', 'three')])
    await expect.poll(health, SOON).not.toContain('reloading')
  })

  test('a plugin that hangs is replaced, and no block is taken twice', async () => {
    save({ 'typed.ts': noting('typed', './later/word', `console.log('hanging'); await new Promise(() => {})`) })
    await logs('hanging')
    save({ 'typed.ts': noting('typed', './lib/word') })
    await notes('typed', 'two')
    expect(await column('SELECT block FROM typed GROUP BY 1 HAVING count(*) > 1')).toEqual([])
  })

  test('a plugin with tables that keeps its version is told how to rebuild', async () => {
    expect(run.dev.output()).not.toContain('the same version')
    save({ 'totals.mjs': totals('return') })
    await logs('plugin totals.mjs has the same version')
  })

  test('what a hook throws is shown with its line', async () => {
    save({ 'typed.ts': noting('typed', './lib/word', `throw new Error('broken')`) })
    await logs('broken (typed.ts:8)')
  })

  test('manifests and mappings are applied as they come, change and go, and the types follow', async () => {
    const contracts = `SELECT contract FROM whitelists JOIN manifests USING (app_id) WHERE app_name = 'test' ORDER BY 1`
    save({ 'mappings/deep/app.yml': manifestFor(['eosio'], { chain: 'dev' }) })
    await has(contracts, 'eosio')
    await has(`SELECT DISTINCT contract FROM actions WHERE action = 'newaccount'`, 'eosio')
    await expect.poll(() => readFileSync(join(run.cwd, 'src/chain.d.ts'), 'utf8'), SOON).toContain('newaccount')

    save({ 'mappings/deep/app.yml': 'app_name: test\nwhitelist:\n  - contrakt: eosio\n' })
    await logs('mappings/deep/app.yml:3: ')
    await has(contracts, 'eosio')
    save({
      'mappings/deep/app.yml': manifestFor(['eosio', 'guestbook'], { chain: 'dev' }),
      'mappings/system.yml': 'chain: dev\ncontract: eosio\ntype: system\n',
    })
    await has(contracts, 'eosio', 'guestbook')
    await has(`SELECT contract_type FROM mappings WHERE contract = 'eosio'`, 'system')

    rmSync(join(run.cwd, 'mappings'), { recursive: true })
    await has(contracts)
    await has(`SELECT contract_type FROM mappings WHERE contract = 'eosio'`, null)
    expect(await run.dev.stop()).toMatchObject({ code: 0 })
  })
})

test('dev reloads a manifest and a plugin on a configured node too', async () => {
  const chain = new DevChain({ seed: 1, traffic: 2 })
  const [node, { url, query }] = await Promise.all([startDevNode(chain), testDatabase()])
  onTestFinished(node.close)
  const files = { 'typed.ts': noting('typed', './word'), 'word.ts': word('one') }
  const cwd = scratchFolder({ ...files, 'mappings/app.yml': manifestFor(['eosio.token']) })
  const env = { PG_DATABASE_URL: url, PLUGINS: 'typed.ts', INDEX_FROM_BLOCK: '0', ...nodeEnv(node) }
  const dev = startCli(['dev'], { cwd, env })
  await dev.url
  writeFiles(cwd, { 'word.ts': word('two'), 'mappings/app.yml': manifestFor(['eosio.token', 'eosio']) })
  await expect.poll(dev.output, SOON).toContain('reloaded the plugins')
  const found = (text) => () => {
    chain.produce()
    return query(text).catch(() => [])
  }
  await expect.poll(found(`SELECT DISTINCT word FROM typed WHERE word = 'two'`), SOON).toHaveLength(1)
  await expect
    .poll(found(`SELECT DISTINCT chain FROM actions WHERE contract = 'eosio'`), SOON)
    .toEqual([{ chain: 'l1' }])
  expect(await query(`SELECT FROM whitelists WHERE chain = 'dev'`)).toEqual([])
  expect(await dev.stop()).toMatchObject({ code: 0 })
})
