import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { PostgresServer } from '../../src/postgres/embedded/postgres-server.js'
import { scratchFolder } from '../support/cli.js'

const BUILT = new URL('../../dist/postgres/embedded/postgres-server.js', import.meta.url).href

test('the embedded Postgres is stopped only by a process that knows it is the last', async () => {
  const folder = scratchFolder()
  const server = new PostgresServer(folder, { fsync: 'off', shared_buffers: '16MB' })
  onTestFinished(() => server.stop())
  await server.start()
  const { pid } = server

  const password = readFileSync(server.passwordFile)
  writeFileSync(server.passwordFile, 'wrong')
  await server.leave()
  expect(server.pid, 'when Postgres cannot be asked').toBe(pid)
  writeFileSync(server.passwordFile, password)

  const joins = `const { PostgresServer } = await import(process.argv[1])
    await new PostgresServer(process.argv[2]).start()
    console.log('joined')
    process.stdin.resume()`
  const other = spawn(process.execPath, ['--input-type=module', '-e', joins, BUILT, folder])
  onTestFinished(() => void other.kill())
  await once(other.stdout, 'data')
  await server.leave()
  expect(server.pid, 'when another process has no connection just now').toBe(pid)

  other.kill('SIGKILL')
  await once(other, 'exit')
  await server.leave()
  expect(server.pid).toBeUndefined()
})

test('a server that loses its port to another is not mistaken for it', async () => {
  const tuning = { fsync: 'off', shared_buffers: '16MB' }
  const winner = new PostgresServer(scratchFolder(), tuning)
  onTestFinished(() => winner.stop())
  await winner.start()
  // With the same password, the other server would let it in.
  const folder = scratchFolder({ 'postgres-password': readFileSync(winner.passwordFile) })
  const loser = new PostgresServer(folder, { ...tuning, port: new URL(winner.url).port })
  await expect(loser.start()).rejects.toThrow(/did not start: it opened no port.*could not create any TCP\/IP sockets/)
})

test('it starts after a crash has left zeros in its pid file', async () => {
  const folder = scratchFolder()
  const server = new PostgresServer(folder, { fsync: 'off', shared_buffers: '16MB' })
  onTestFinished(() => server.stop())
  await server.start()
  await server.stop()
  writeFileSync(join(folder, 'postgres/data/postmaster.pid'), Buffer.alloc(90))
  await server.start()
  expect(server.pid).toBeGreaterThan(0)
})
