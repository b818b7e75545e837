import { spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { RELEASE, releaseFolder } from '../../scripts/last-release.mjs'
import { startCli } from '../support/cli.js'
import { lacks } from '../support/outside.js'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))

/** For `describe.skipIf`. */
export const lacksRelease = () =>
  lacks(
    `the commit ${RELEASE} in its git history`,
    spawnSync('git', ['cat-file', '-e', `${RELEASE}^{commit}`], { cwd: ROOT }).status === 0,
  )

export { releaseFolder }

/** As `startCli`, with the release's command. It needs a database that the present code has not migrated. */
export const startRelease = (args, options = {}) =>
  startCli(args, { ...options, main: join(releaseFolder(), 'dist/cli/main.js') })
