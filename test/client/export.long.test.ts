import { execFile } from 'node:child_process'
import { mkdirSync, symlinkSync } from 'node:fs'
import { join, relative, resolve } from 'node:path'
import { promisify } from 'node:util'
import { build } from 'vite'
import { expect, test } from 'vitest'
import { scratchFolder } from '../support/cli.js'

/** A project that has shipgraph installed, and nothing else. */
function projectWith(files) {
  const root = scratchFolder({ 'package.json': '{"type": "module"}', ...files })
  mkdirSync(join(root, 'node_modules'))
  symlinkSync(resolve('.'), join(root, 'node_modules/shipgraph'))
  return root
}

const outsideTheClient = (paths) => paths.filter((path) => !relative('.', path).startsWith('dist/client/'))

test('a bundle for browsers holds only the client, in a few kilobytes', async () => {
  const root = projectWith({ 'main.js': "import { followEvents } from 'shipgraph/client'; followEvents({})" })
  const input = join(root, 'main.js')
  const { output } = await build({ root, logLevel: 'silent', build: { write: false, rollupOptions: { input } } })
  const [{ moduleIds, imports, code }] = output
  expect([outsideTheClient(moduleIds), imports]).toEqual([[input], []])
  expect(code).toContain('graphql-transport-ws')
  expect(code.length).toBeLessThan(10_000)
})

test("its types need neither Node's nor the server's, and tell a wrong use", async () => {
  const compilerOptions = { strict: true, noEmit: true, module: 'preserve', lib: ['ES2022', 'DOM'], types: [] }
  const cwd = projectWith({
    'tsconfig.json': JSON.stringify({ compilerOptions, files: ['main.ts'] }),
    'main.ts': `import { type Action, cursorIn, followEvents } from 'shipgraph/client'
      const options = { url: '/v1/graphql', cursorStore: cursorIn(localStorage, 'key'), signal: AbortSignal.abort() }
      for await (const { actions } of followEvents<Action<{ to: string }>>(options)) {
        actions[0].data.to.toUpperCase()
        // @ts-expect-error
        actions[0].data.from
      }
      // @ts-expect-error
      followEvents({ ...options, actions: { contarct: { _eq: 'eosio.token' } } })`,
  })
  const { stdout } = await promisify(execFile)(resolve('node_modules/.bin/tsc'), ['--listFiles'], { cwd })
  const files = stdout.split('\n').filter((path) => path && !/\/lib\.[\w.]+\.d\.ts$/.test(path))
  expect(outsideTheClient(files.map((path) => resolve(cwd, path)))).toEqual([join(cwd, 'main.ts')])
})
