import { spawnSync } from 'node:child_process'
import { existsSync, realpathSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const SHARED = fileURLToPath(new URL('../../../shared', import.meta.url))

/** Something that the project does not ship is a reason to skip a test, but in CI a reason to fail. */
export function lacks(what, present) {
  if (!present && process.env.CI) throw new Error(`CI needs ${what}`)
  return !present
}

/** For `describe.skipIf`. */
export const lacksShared = () => lacks('../shared', existsSync(SHARED))

/** For `describe.skipIf`. */
export const lacksProgram = (program) => lacks(program, spawnSync('which', [program]).status === 0)

export const sharedPath = (...parts) => join(realpathSync(SHARED), ...parts)
