import { spawnSync } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { resolve } from 'node:path'
import { describe, expect, test } from 'vitest'
import { token } from '../../src/devchain/traffic.js'
import { scratchFolder, startCli, writeFiles } from '../support/cli.js'
import { serveDevChain } from '../support/served.js'
import { SOON } from '../support/waiting.js'

/** Runs a module in a process of its own, where Node's loader is not that of the tests. */
function runWithLoader(cwd, code) {
  const opening = `import { importPlugin } from '${resolve('dist/feed/consumers/plugin-modules.js')}'
    import { StrayErrors } from '${resolve('dist/feed/modules/stray-errors.js')}'\n`
  return spawnSync(process.execPath, ['--input-type=module', '-e', opening + code], { cwd, encoding: 'utf8' })
}

test.each(['{}', '{"type": "module"}'])('plugins load as they are, beside the package.json %s', (manifest) => {
  const cases = {
    'full.ts': [
      `import { Plugin, sql } from 'shipgraph'
      import { sql as same } from 'kysely'
      import { a } from './lib/a.js'
      import { b } from './lib/b.ts'
      import { c } from './lib'
      enum Kind { First, Second }
      class Mine implements Plugin {
        constructor(private readonly word: string) {}
        onBlock() { return [this.word, Kind.Second, a + b + c, sql === same].join() }
      }
      export default new Mine(await Promise.resolve('word'))`,
      'word,1,abc,true',
    ],
    'named.mts': [`export const onBlock = (): string => import.meta.url.slice(-9)`, 'named.mts'],
    'old.cts': [`import path = require('node:path'); export = { onBlock: () => path.extname('a.b') }`, '.b'],
    'lent.mjs': [
      `import { sql } from 'shipgraph'; import 'kysely'; export const onBlock = () => typeof sql`,
      'function',
    ],
    'own/installed.ts': [`export { onBlock } from 'kysely'`, 'its own'],
    'throws.ts': [
      `interface A {\n  a: 1\n}\nenum B { C }\nexport function onBlock() {\n  throw new Error()\n}`,
      'ts:6:',
    ],
    'syntax.ts': ['\n\nexport const a: = 1', 'syntax.ts:3: Unexpected token'],
    'syntax.mjs': ['\nexport const = 1', 'syntax.mjs:2: '],
    'top.ts': ['type A = 1\n\nJSON.parse("{")', 'top.ts:3: '],
    'lacks.ts': [`\nimport './lib/none'`, `lacks.ts:2: Cannot find module './lib/none'`],
  }
  const cwd = scratchFolder({
    ...Object.fromEntries(Object.entries(cases).map(([name, [code]]) => [name, code])),
    'package.json': manifest,
    'lib/a.ts': `export const a: string = 'a'`,
    'lib/b.ts': `export const b: string = 'b'`,
    'lib/index.ts': `export const c: string = 'c'`,
    'own/node_modules/kysely/index.js': `exports.onBlock = () => 'its own'`,
  })
  const before = readdirSync(cwd, { recursive: true })
  const { stdout, stderr } = runWithLoader(
    cwd,
    `for (const name of ${JSON.stringify(Object.keys(cases))}) {
      const result = importPlugin(name).then((module) => (module.onBlock ?? module.default.onBlock)())
      console.log(JSON.stringify(await result.catch((error) => error.message || error.stack)))
    }`,
  )
  expect(stderr).toBe('')
  expect(stdout.trim().split('\n')).toEqual(Object.values(cases).map(([, text]) => expect.stringContaining(text)))
  expect(readdirSync(cwd, { recursive: true })).toEqual(before)
})

test.each([`Promise.reject(new Error('ours'))`, `setTimeout(() => { throw new Error('ours') })`])(
  "%s outside a plugin still ends the process, also after a plugin's call",
  (code) => {
    const cwd = scratchFolder({ 'good.mjs': 'export async function onBlock() { await null }' })
    const ended = runWithLoader(cwd, `new StrayErrors({}); await (await importPlugin('good.mjs')).onBlock(); ${code}`)
    expect(ended).toMatchObject({ status: 1, stderr: expect.stringContaining('Error: ours') })
  },
)

describe('under start', () => {
  const on = (name, code) => `import { sql } from 'kysely'
    export const name = '${name}'
    export const setup = (db) => sql\`CREATE TABLE IF NOT EXISTS ${name} (memo text)\`.execute(db)
    const note = (memo, db) => sql\`INSERT INTO ${name} VALUES (\${memo})\`.execute(db)
    let kept
    export async function onBlock({ actions }, db) {
      for (const { data: { memo } } of actions) if (memo === 'first' || memo === 'second') { ${code} }
    }`
  const plugins = {
    rejects: `Promise.reject('no error at all'); await note(memo, db)`,
    timer: `setTimeout(() => { throw new Error('from a timer') }); await note(memo, db)`,
    hasty: `for (const copy of [1, 2, 3]) note(memo + copy, db)`,
    keeps: `kept ??= db; await note(memo, kept)
      if (memo === 'second' && !globalThis.hasThrown) { globalThis.hasThrown = true; throw new Error('once') }`,
    ticks: `setTimeout(() => note(memo, db), 50)`,
    late: `if (!kept) { kept = db; setTimeout(() => note('late', db).catch(() => {})); throw new Error('once') }
      await note(memo, db)`,
    fails: `await Promise.all([note(memo, db), sql\`SELECT 1 / 0\`.execute(db), note(memo, db), note(memo, db)])`,
  }
  const served = serveDevChain({
    files: Object.fromEntries(Object.entries(plugins).map(([name, code]) => [`${name}.mjs`, on(name, code)])),
    env: {
      PLUGINS: Object.keys(plugins)
        .map((name) => `${name}.mjs`)
        .join(),
    },
  })
  const memos = async (table) => (await served.query(`SELECT memo FROM ${table} ORDER BY 1`)).map(({ memo }) => memo)

  test('work that a plugin does not await is shown and ends nothing, and a db that it keeps goes on working', async () => {
    for (const memo of ['first', 'second'])
      await served.block([token('transfer', 'alice', 'alice', 'bob', '1.0000 EOS', memo)])
    const health = async () => (await fetch(`${served.origin}/v2/health`)).text()
    const causes = { rejects: 'no error at all', timer: 'from a timer (timer.mjs:7)', late: 'a query was not run' }
    for (const [name, cause] of Object.entries(causes)) {
      await expect.poll(served.server.output, SOON).toContain(`plugin ${name}: work that it did not await has failed`)
      await expect.poll(health, SOON).toContain(`background work of plugin ${name}`)
      expect(await health()).toContain(cause)
      await expect.poll(() => memos(name), SOON).toEqual(['first', 'second'])
    }
    for (const name of ['keeps', 'ticks']) await expect.poll(() => memos(name), SOON).toEqual(['first', 'second'])
    await expect.poll(async () => (await memos('hasty')).length, SOON).toBe(6)
    await expect.poll(served.server.output, SOON).toContain('division by zero')
    expect(await memos('fails')).toEqual([])
    await served.block([token('transfer', 'alice', 'alice', 'bob', '2.0000 EOS', 'first')])
    await expect.poll(() => memos('keeps'), SOON).toEqual(['first', 'first', 'second'])
    expect(await served.server.stop()).toMatchObject({ code: 0 })
  })

  test('a plugin takes the stored blocks while the node is off', async () => {
    await served.node.close()
    writeFiles(served.options.cwd, { 'offline.ts': on('offline', 'await note(memo, db)') })
    const server = startCli(['start'], { ...served.options, env: { ...served.options.env, PLUGINS: 'offline.ts' } })
    await expect.poll(() => memos('offline').catch(() => []), SOON).toEqual(['first', 'first', 'second'])
    expect(await server.stop()).toMatchObject({ code: 0 })
  })
})
