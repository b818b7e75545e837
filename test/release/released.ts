import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { startCli } from '../support/cli.js'
import { lacks } from '../support/outside.js'

/** The release whose databases must open, and whose names must keep working. */
const RELEASE = '1052471c0f8dc56256128fa7e19fd7858ee43ad0'
const ROOT = fileURLToPath(new URL('../..', import.meta.url))
/** Inside the project, so that the release finds its dependencies in the present node_modules. */
const CACHE = join(ROOT, '.cache')

/** For `describe.skipIf`. */
export const lacksRelease = () =>
  lacks(
    `the commit ${RELEASE} in its git history`,
    spawnSync('git', ['cat-file', '-e', `${RELEASE}^{commit}`], { cwd: ROOT }).status === 0,
  )

/** The folder of the release, which is built from the git history on first use. */
export function releaseFolder() {
  const folder = join(CACHE, RELEASE)
  if (existsSync(folder)) return folder
  mkdirSync(CACHE, { recursive: true })
  // Test files run side by side, so the folder gets its name only once it is whole.
  const draft = mkdtempSync(join(CACHE, 'draft-'))
  try {
    const archive = join(draft, 'release.tar')
    execFileSync('git', ['archive', '--output', archive, RELEASE], { cwd: ROOT })
    execFileSync('tar', ['-xf', archive, '--exclude', 'test', '--exclude', 'biome.json'], { cwd: draft })
    execFileSync(join(ROOT, 'node_modules/.bin/tsc'), ['--noCheck'], { cwd: draft })
    renameSync(draft, folder)
  } catch (error) {
    if (!existsSync(folder)) throw error
  } finally {
    rmSync(draft, { recursive: true, force: true })
  }
  return folder
}

/** As `startCli`, with the release's command. It needs a database that the present code has not migrated. */
export const startRelease = (args, options = {}) =>
  startCli(args, { ...options, main: join(releaseFolder(), 'dist/cli/main.js') })
