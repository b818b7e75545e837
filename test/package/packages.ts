import { cpSync, existsSync } from 'node:fs'
import { join } from 'node:path'
import { scratchFolder } from '../support/cli.js'
import { PATH, run } from './container.js'
import { runInstalling } from './registry.js'

export const npm = (cwd, ...args) => runInstalling('npm', args, { cwd, env: { PATH } })

/** A repository of the working tree as it is, whether committed or not, with nothing installed or built. */
async function freshClone() {
  const cwd = scratchFolder()
  const { stdout } = await run('git', ['ls-files', '--cached', '--others', '--exclude-standard'])
  for (const file of stdout.split('\n').filter(existsSync)) cpSync(file, join(cwd, file))
  await run('sh', ['-c', 'git init -q && git add . && git -c user.name=test -c user.email= commit -qm test'], { cwd })
  return cwd
}

export async function tarball() {
  const cwd = await freshClone()
  const { stdout } = await npm(cwd, 'pack', '--loglevel', 'error')
  return join(cwd, stdout.trim().split('\n').at(-1))
}

export const gitUrl = async () => `git+file://${await freshClone()}`
