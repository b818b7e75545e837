import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { PostgresServer } from '../../src/postgres/embedded/postgres-server.js'

/** Starts the Postgres on which the tests make their databases, unless TEST_DATABASE_URL names one. */
export default async function setup(project) {
  if (process.env.TEST_DATABASE_URL) return project.provide('postgresUrl', process.env.TEST_DATABASE_URL)
  const folder = mkdtempSync(join(tmpdir(), 'shipgraph-test-'))
  const server = new PostgresServer(folder, { fsync: 'off', max_connections: '400', shared_buffers: '256MB' })
  await server.start()
  project.provide('postgresUrl', server.url)
  return async () => {
    await server.stop()
    rmSync(folder, { recursive: true })
  }
}
