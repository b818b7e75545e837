import { execFile, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { expect, onTestFinished } from 'vitest'
import { unprivilegedOwner } from '../../src/postgres/embedded/binaries.js'
import { nodeEnv, writeFiles } from '../support/cli.js'
import { post } from '../support/clients.js'
import { readCompose } from '../support/compose.js'
import { freePort } from '../support/network.js'
import { differences, testReplay } from '../support/node/recordings.js'
import { createDatabase } from '../support/postgres/databases.js'
import { SOON } from '../support/waiting.js'

export const run = promisify(execFile)

/** What the node image has. None of the checkout's programs is on it. */
export const PATH = `${dirname(process.execPath)}:/usr/bin:/bin`

/** Starts a program with all that it starts in turn. `stop` resolves to its exit code. */
export function serve([program, ...args], options) {
  const child = spawn(program, args, { ...options, detached: true, stdio: ['ignore', 'ignore', 'inherit'] })
  const closed = once(child, 'close')
  const stop = async (signal) => {
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, signal)
    return (await closed)[0]
  }
  onTestFinished(() => stop('SIGTERM').then(() => {}))
  return stop
}

/**
 * Runs the service `shipgraph` of a compose file with no container: on `tour`, not as root, and with the file's
 * environment. Only what a container would isolate differs: the root folder, the port and the address of Postgres.
 */
export async function checkService(composeFile, { root, cwd, env: imageEnv, command, healthCheck }) {
  const [replay, database, port] = await Promise.all([
    testReplay('tour'),
    createDatabase({ migrated: false }),
    freePort(),
  ])
  const { host, pathname } = new URL(database.url)
  const dotEnv = {
    ...nodeEnv(replay),
    INDEX_FROM_BLOCK: '0',
    ADMIN_SECRET: 'sesame',
    POSTGRES_USER: `test_${randomBytes(6).toString('hex')}`,
    POSTGRES_PASSWORD: 'p@ss/w:rd#?%',
    POSTGRES_DB: pathname.slice(1),
  }
  const user = dotEnv.POSTGRES_USER
  await database.query(`CREATE ROLE ${user} LOGIN PASSWORD '${dotEnv.POSTGRES_PASSWORD}';
    ALTER DATABASE ${dotEnv.POSTGRES_DB} OWNER TO ${user}`)
  onTestFinished(async () => {
    await database.query(`REASSIGN OWNED BY ${user} TO current_user; DROP ROLE ${user}`)
    await database.drop()
  })

  const { environment } = readCompose(composeFile, dotEnv).services.shipgraph
  const env = {
    ...imageEnv,
    ...dotEnv,
    ...environment,
    PG_DATABASE_URL: environment.PG_DATABASE_URL.replace('@postgres:5432/', `@${host}/`),
    MAPPINGS_DIR: root + environment.MAPPINGS_DIR,
    PORT: port,
    PLUGINS: './plugins/blocks.ts',
  }
  // The folder is not the service's user's, and the plugin's project has installed nothing.
  writeFiles(cwd, {
    'plugins/package.json': '{}',
    'plugins/blocks.ts': `import { type Plugin, sql } from 'shipgraph'
      enum Table { Seen = 'seen' }
      export default {
        setup: (db) => sql\`CREATE TABLE IF NOT EXISTS \${sql.id(Table.Seen)} (block integer)\`.execute(db),
        onBlock: ({ block_num }, db) => db.insertInto(Table.Seen).values({ block: block_num }).execute(),
      } satisfies Plugin`,
  })
  const options = { cwd, env, ...unprivilegedOwner() }
  const health = () =>
    run(healthCheck[0], healthCheck.slice(1), options).then(
      () => 0,
      ({ code }) => code,
    )
  expect(await health()).toBe(1)
  const stop = serve(command, options)
  await expect.poll(health, { ...SOON, interval: 500 }).toBe(0)
  await expect.poll(() => differences('tour', database.url), { ...SOON, interval: 500 }).toBe('')
  await expect.poll(async () => (await database.query('SELECT FROM seen')).length, SOON).toBeGreaterThan(0)

  const [origin, body] = [`http://127.0.0.1:${port}`, { query: '{ sync_status { last_block } }' }]
  expect(await post(origin, body)).not.toHaveProperty('data')
  expect(await post(origin, body, { 'x-hasura-admin-secret': 'sesame' })).toEqual({
    data: { sync_status: [{ last_block: 115 }] },
  })
  for (const path of ['/console', '/console/graphiql'])
    expect(await (await fetch(origin + path)).text()).toContain('<!doctype html>')
  await run(command[0], ['repair', 'scan', 'l1'], options)
  expect(readdirSync(join(cwd, '.repair'))).toHaveLength(2)
  expect(await stop('SIGTERM')).toBe(0)
}
