import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync } from 'node:fs'
import { unprivilegedOwner } from '../../../src/postgres/embedded/binaries.js'
import { scratchFolder } from '../cli.js'
import { freePort } from '../network.js'

/** PgBouncer in transaction mode before the database of `url`, until the test ends. Returns the URL through it. */
export async function behindPgBouncer({ onTestFinished }, url, { poolSize = 20 } = {}) {
  const { hostname, port, username, password } = new URL(url)
  const listenPort = await freePort()
  const settings = `[databases]\n* = host=${hostname} port=${port}\n[pgbouncer]\nlisten_addr = 127.0.0.1
listen_port = ${listenPort}\nunix_socket_dir =\npool_mode = transaction\ndefault_pool_size = ${poolSize}
auth_type = trust\nauth_file = users.txt\n`
  const cwd = scratchFolder({ 'pooler.ini': settings, 'users.txt': `"${username}" "${password}"\n` }, onTestFinished)
  chmodSync(cwd, 0o777)
  const pooler = spawn('pgbouncer', ['pooler.ini'], {
    cwd,
    stdio: ['ignore', 'ignore', 'pipe'],
    ...unprivilegedOwner(),
  })
  const exited = once(pooler, 'exit')
  onTestFinished(async () => {
    pooler.kill('SIGKILL')
    await exited
  })
  await new Promise((resolve, reject) => {
    let log = ''
    pooler.stderr.on('data', (text) => {
      log += text
      if (log.includes('process up')) resolve()
    })
    exited.then(() => reject(new Error(`PgBouncer ended: ${log}`)))
  })
  return Object.assign(new URL(url), { hostname: '127.0.0.1', port: listenPort }).href
}
