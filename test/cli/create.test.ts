import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { runCli, scratchFolder } from '../support/cli.js'

const nameOf = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8')).name

test('create makes a project in a folder of any name, and prints a cd that leads there', async () => {
  // The settings of the folder that it is run in are none of its business.
  const cwd = scratchFolder({ '.env': 'PORT=none' })
  const { code, stdout } = await runCli(['create', "apps/Zoë's $App 2"], { cwd })
  expect(code).toBe(0)
  const inProject = (command) => execFileSync('sh', ['-c', `${stdout.match(/cd .*/)} && ${command}`], { cwd })
  expect(JSON.parse(inProject('cat package.json'))).toMatchObject({ name: 'zoe-s-app-2' })
  expect(String(inProject('cat .gitignore'))).toContain('.data')
  expect(inProject('tar -xzOf vendor/shipgraph.tgz package/dist/cli/main.js')).toEqual(readFileSync('dist/cli/main.js'))
})

test('create fills the empty folder that it is run in', async () => {
  const cwd = scratchFolder()
  const { code, stdout } = await runCli(['create', '.'], { cwd })
  expect(code).toBe(0)
  expect(stdout).not.toContain('cd ')
  expect(nameOf(cwd)).toMatch(/^shipgraph-test-[a-z0-9]+$/)
})

test.each([
  ['app', 'is not empty, since it has notes.txt'],
  ['app/notes.txt', 'is a file'],
  ['app/notes.txt/inner', 'cannot be written'],
])('create refuses %s, and writes nothing', async (folder, cause) => {
  const cwd = scratchFolder({ 'app/notes.txt': 'mine' })
  expect(await runCli(['create', folder], { cwd })).toMatchObject({ code: 2, stderr: expect.stringContaining(cause) })
  expect(readdirSync(cwd, { recursive: true })).toEqual(['app', 'app/notes.txt'])
})
