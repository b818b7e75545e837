import { join } from 'node:path'
import { expect, test } from 'vitest'
import { runCli, scratchFolder } from '../support/cli.js'
import { lacksProgram } from '../support/outside.js'
import { checkCreatedApp } from './created-app.js'

// install.check.ts does the same from the tarball, which it has installed already.
test.skipIf(lacksProgram('chromium'))('create, from the checkout, gives an app that builds and runs', async () => {
  const cwd = scratchFolder()
  expect(await runCli(['create', 'My App'], { cwd })).toMatchObject({ code: 0 })
  await checkCreatedApp(join(cwd, 'My App'))
})
