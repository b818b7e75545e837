import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

export const codeOf = (error: unknown): string | undefined => (error as NodeJS.ErrnoException).code

/** False only if the process is known to have ended, or to be another program. One that cannot be looked at may run. */
export function mayRun(pid: number, program?: string): boolean {
  try {
    process.kill(pid, 0)
  } catch (error) {
    if (codeOf(error) === 'ESRCH') return false
  }
  if (process.platform !== 'linux') return true
  try {
    const [, name, state] = /\((.*)\) (\w)/s.exec(readFileSync(`/proc/${pid}/stat`, 'utf8')) ?? []
    return state !== 'Z' && (program === undefined || name === program)
  } catch {
    return true
  }
}

/**
 * The processes that use an embedded Postgres, as an empty file each. Its list of connections is not enough: after a
 * crash of the server, as on a full disk, that is empty until they have connected again.
 */
export class Users {
  constructor(private readonly folder: string) {}

  join(): void {
    try {
      mkdirSync(this.folder, { recursive: true })
      writeFileSync(join(this.folder, String(process.pid)), '')
    } catch (error) {
      // `status` must still work then. Its connections show that it is there.
      if (codeOf(error) !== 'ENOSPC' && codeOf(error) !== 'EDQUOT') throw error
    }
  }

  /** Returns whether any other is left. */
  leave(): boolean {
    mkdirSync(this.folder, { recursive: true })
    const hasLeft = (file: string): boolean => Number(file) === process.pid || !mayRun(Number(file))
    const files = (): string[] => readdirSync(this.folder).filter((file) => /^\d+$/.test(file))
    for (const file of files().filter(hasLeft)) rmSync(join(this.folder, file), { force: true })
    return files().length > 0
  }
}
