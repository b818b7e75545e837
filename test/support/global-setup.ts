import { randomBytes } from 'node:crypto'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import pg from 'pg'

/** Nothing has to outlive a crash, no replica follows, and few databases live long enough to need a vacuum. */
const TUNING = {
  max_connections: '800',
  shared_buffers: '256MB',
  fsync: 'off',
  full_page_writes: 'off',
  wal_level: 'minimal',
  max_wal_senders: '0',
  wal_init_zero: 'off',
  autovacuum: 'off',
  io_method: 'sync',
}

/** Builds the source if it has changed, and tells the tests their servers. Returns what drops their templates. */
export async function useServers(project, url, workerUrls = []) {
  await import('../../scripts/prepare.mjs')
  const prefix = `template_${randomBytes(4).toString('hex')}_`
  project.provide('templatePrefix', prefix)
  project.provide('postgresUrl', url)
  return () => Promise.all([url, ...workerUrls].map((server) => dropTemplates(server, prefix)))
}

/** Starts the Postgres of the tests, unless TEST_DATABASE_URL names one. */
export default async function setup(project) {
  if (process.env.TEST_DATABASE_URL) return useServers(project, process.env.TEST_DATABASE_URL)
  await import('../../scripts/prepare.mjs')
  const { PostgresServer } = await import('../../dist/postgres/embedded/postgres-server.js')
  const folder = mkdtempSync(join(tmpdir(), 'shipgraph-test-'))
  const server = new PostgresServer(folder, TUNING)
  await server.start()
  await useServers(project, server.url)
  return async () => {
    await server.stop()
    rmSync(folder, { recursive: true })
  }
}

async function dropTemplates(url, prefix) {
  const client = new pg.Client(url)
  await client.connect()
  try {
    const { rows } = await client.query('SELECT datname FROM pg_database WHERE starts_with(datname, $1)', [prefix])
    for (const { datname } of rows) await client.query(`DROP DATABASE ${datname} WITH (FORCE)`)
  } finally {
    await client.end()
  }
}
