// Builds the last release, for the tests and the benchmark that compare with it.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

/** The release whose databases must open, and whose names must keep working. */
export const RELEASE = '1052471c0f8dc56256128fa7e19fd7858ee43ad0'
const ROOT = fileURLToPath(new URL('..', import.meta.url))
/** Inside the project, so that the release finds its dependencies in the present node_modules. */
const CACHE = join(ROOT, '.cache')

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
