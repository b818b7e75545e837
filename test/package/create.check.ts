import { renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { runCli, scratchFolder, writeFiles } from '../support/cli.js'
import { lacksProgram } from '../support/outside.js'
import { PATH, run } from './container.js'
import { checkCreatedApp } from './created-app.js'
import { npm, tarball } from './packages.js'

const filesOf = async (file) => (await run('tar', ['-tzf', file])).stdout.split('\n').sort()

test.skipIf(lacksProgram('chromium'))('create, from the checkout, gives an app that builds and runs', async () => {
  const cwd = scratchFolder()
  expect(await runCli(['create', 'My App'], { cwd })).toMatchObject({ code: 0 })
  await checkCreatedApp(join(cwd, 'My App'))
})

test.skipIf(lacksProgram('chromium'))('so it does from the tarball, which may then go, and the app move', async () => {
  const [root, packed] = [scratchFolder(), await tarball()]
  const cwd = join(root, 'installed')
  writeFiles(cwd, { 'package.json': '{}' })
  await npm(cwd, 'install', '--no-audit', packed)
  await run('npx', ['--no', '--', 'shipgraph', 'create', 'app'], { cwd, env: { PATH } })
  expect(await filesOf(join(cwd, 'app/vendor/shipgraph.tgz'))).toEqual(await filesOf(packed))

  renameSync(join(cwd, 'app'), join(root, 'moved'))
  for (const path of [cwd, packed]) rmSync(path, { recursive: true })
  await checkCreatedApp(join(root, 'moved'))
})
