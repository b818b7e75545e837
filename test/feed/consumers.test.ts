import { execFileSync } from 'node:child_process'
import { mkdirSync, symlinkSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { describe, expect, test } from 'vitest'
import { token } from '../../src/devchain/traffic.js'
import { loadPlugins } from '../../src/feed/consumers/plugins.js'
import { scratchFolder, writeFiles } from '../support/cli.js'
import { serveDevChain } from '../support/served.js'
import { SOON } from '../support/waiting.js'

const pay = (memo) => token('transfer', 'alice', 'alice', 'bob', '1.0000 EOS', memo)

/** A plugin that keeps the memos of transfers in a table of its name, and then runs `more`. */
const keeper = (name, more = '', exports = '') => `
  import { existsSync } from 'node:fs'
  export const setup = (db) => db.schema.createTable('${name}').ifNotExists()
    .addColumn('place', 'serial').addColumn('block_num', 'integer').addColumn('memo', 'text').execute()
  export async function onBlock({ block_num, actions }, db) {
    for (const { action, data } of actions)
      if (action !== 'create') await db.insertInto('${name}').values({ block_num, memo: data.memo }).execute()
    const has = (memo) => actions.some(({ data }) => data.memo === memo)
    ${more}
  }
  export const onUndo = ({ block_num }, db) => db.deleteFrom('${name}').where('block_num', '>', block_num).execute()
  ${exports}`

describe('plugins', () => {
  const whileBroken = (code) => `if (has('trap') && !existsSync('mended')) ${code}`
  const plugins = {
    first: keeper('first', '', `export const filter = ({ data }) => data.memo !== 'spam'`),
    sieve: `export default new (class { word = 'junk'; async filter({ data }) {
      if (data.memo === 'spam') throw new Error('a hidden action reached a later filter')
      return data.memo === this.word ? false : undefined } })()`,
    throws: keeper('throws', whileBroken(`throw new Error('out of order')`)),
    swallows: keeper('swallows', whileBroken(`await db.selectFrom('nothing').selectAll().execute().catch(() => {})`)),
    nests: keeper('nests', whileBroken('{ await db.transaction().execute(async () => {}); throw new Error() }')),
    hangs: keeper('hangs', `if (has('trap')) await new Promise(() => {})`),
  }
  const served = serveDevChain({
    files: {
      ...Object.fromEntries(Object.entries(plugins).map(([name, code]) => [`${name}.mjs`, code])),
      'node_modules/packaged/package.json': '{"type": "module", "main": "main.js"}',
      'node_modules/packaged/main.js': keeper('packaged'),
    },
    env: { PLUGINS: [...Object.keys(plugins).map((name) => `${name}.mjs`), 'packaged'].join() },
  })
  const memos = async (table) =>
    (await served.query(`SELECT memo FROM ${table} WHERE memo <> '' ORDER BY place`).catch(() => [])).map(
      ({ memo }) => memo,
    )
  const holds = (table, ...expected) => expect.poll(() => memos(table), SOON).toEqual(expected)

  test('start at the floor, and a filter hides an action only from the plugins after it', async () => {
    await served.block([pay('spam'), pay('junk'), pay('real')])
    await holds('first', 'spam', 'junk', 'real')
    await holds('packaged', 'real')
    expect(await served.query('SELECT FROM packaged WHERE block_num = 2')).toHaveLength(6)
  })

  test('are told of an undo', async () => {
    await served.block([pay('lost')])
    await holds('packaged', 'real', 'lost')
    await served.block([], 1)
    await holds('packaged', 'real')
  })

  test('one that fails or hangs holds up nobody, keeps nothing of the block, and gets it again', async () => {
    const failing = ['throws', 'swallows', 'nests']
    const trap = await served.block([pay('trap')])
    await served.block([pay('later')])
    await holds('packaged', 'real', 'trap', 'later')
    for (const name of failing)
      await expect.poll(served.server.output, SOON).toContain(`plugin ${name}.mjs: at block ${trap}: `)
    for (const name of [...failing, 'hangs']) await holds(name, 'real')
    writeFiles(served.options.cwd, { mended: '' })
    for (const name of failing) await holds(name, 'real', 'trap', 'later')
  })

  test('one that hangs does not keep the process from stopping', async () => {
    const began = Date.now()
    expect(await served.server.stop()).toMatchObject({ code: 0 })
    // A command that cannot end by itself is cut short after 30 s.
    expect(Date.now() - began).toBeLessThan(29_000)
  })
})

test.each([
  ['missing.mjs', 'cannot be loaded'],
  ['empty.mjs', 'exports none of onBlock, onUndo and filter'],
  ['odd.mjs', 'whose onBlock is not a function'],
  ['named.mjs,named.mjs', 'has the plugin twin twice'],
])('PLUGINS=%s is a usage error', async (names, message) => {
  const folder = scratchFolder({
    'empty.mjs': 'export const x = 1',
    'odd.mjs': 'export const onBlock = 1',
    'named.mjs': `export const name = 'twin'; export function onBlock() {}`,
  })
  const loading = loadPlugins(
    names.split(',').map((name) => join(folder, name)),
    'l1',
  )
  await expect(loading).rejects.toMatchObject({ name: 'UsageError', message: expect.stringContaining(message) })
})

test("the package's types check a plugin against its own tables", () => {
  const cwd = scratchFolder({
    'plugin.mts': `import type { Plugin } from 'shipgraph'
      export default {
        async onBlock({ block_num, actions }, db) {
          await db.insertInto('mine').values({ block_num, id: actions[0]?.global_sequence ?? '' }).execute()
          // @ts-expect-error
          await db.insertInto('mine').values({ block_num: 'text', id: '' }).execute()
        },
        // @ts-expect-error
        onUndo: ({ actions }) => actions,
      } satisfies Plugin<{ mine: { block_num: number; id: string } }>`,
  })
  mkdirSync(join(cwd, 'node_modules'))
  symlinkSync(resolve('.'), join(cwd, 'node_modules/shipgraph'))
  const flags = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'nodenext', 'plugin.mts']
  expect(execFileSync(resolve('node_modules/.bin/tsc'), flags, { cwd, encoding: 'utf8' })).toBe('')
})
