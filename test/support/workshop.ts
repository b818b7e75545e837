import { execFileSync, spawn } from 'node:child_process'
import { chmodSync } from 'node:fs'
import { onTestFinished } from 'vitest'
import { unprivilegedOwner } from '../../src/postgres/embedded/binaries.js'
import { scratchFolder } from './cli.js'

/** Runs programs that refuse to be root, in a folder that they can use. */
export function workshop(files = {}) {
  const options = { cwd: scratchFolder(files), stdio: 'ignore', ...unprivilegedOwner() }
  chmodSync(options.cwd, 0o777)
  return {
    run: (program, ...args) => execFileSync(program, args.map(String), options),
    serve(program, ...args) {
      const server = spawn(program, args.map(String), options)
      const exited = new Promise((resolve) => server.once('exit', resolve))
      const stop = () => [server.kill('SIGQUIT'), exited][1]
      onTestFinished(stop)
      return stop
    },
  }
}
