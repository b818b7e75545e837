// The benchmarks' own Postgres, with fsync on and the settings of docker/compose.yml.
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, existsSync, readdirSync, readFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { postgresBinaries, unprivilegedOwner } from '../dist/postgres/embedded/binaries.js'

const SETTINGS = '-c shared_buffers=1GB -c max_wal_size=8GB -c checkpoint_timeout=15min -c listen_addresses=127.0.0.1'
const DEBIAN = '/usr/lib/postgresql'

/**
 * POSTGRES_BIN, which may be `embedded`; else Debian's newest, the build that the Docker image has too; else the
 * embedded.
 */
function binaries(owner) {
  const installed = (existsSync(DEBIAN) ? readdirSync(DEBIAN) : [])
    .filter((version) => version >= 15 && existsSync(join(DEBIAN, version, 'bin/initdb')))
    .map((version) => join(DEBIAN, version, 'bin'))
  const chosen = process.env.POSTGRES_BIN ?? installed.at(-1) ?? 'embedded'
  return chosen === 'embedded' ? postgresBinaries(owner) : chosen
}

export async function startPostgres(folder, settings = '') {
  const owner = unprivilegedOwner()
  const [bin, data] = [binaries(owner), join(folder, 'data')]
  const run = (program, ...args) => String(execFileSync(join(bin, program), args, { ...owner, cwd: folder })).trim()
  const probe = createServer().listen(0, '127.0.0.1')
  await once(probe, 'listening')
  const { port } = probe.address()
  await once(probe.close(), 'close')
  if (owner) chownSync(folder, owner.uid, owner.gid)
  run('initdb', '-D', data, '-U', 'bench', '-A', 'trust', '-E', 'UTF8', '--locale=C')
  run('pg_ctl', 'start', '-D', data, '-l', join(folder, 'log'), '-o', `${SETTINGS} ${settings} -p ${port} -k ''`)
  return {
    url: `postgres://bench@127.0.0.1:${port}/postgres`,
    version: run('postgres', '--version'),
    pid: Number.parseInt(readFileSync(join(data, 'postmaster.pid'), 'utf8'), 10),
    stop: () => run('pg_ctl', 'stop', '-D', data, '-m', 'immediate'),
  }
}
