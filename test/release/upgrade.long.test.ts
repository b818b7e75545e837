import { join } from 'node:path'
import pg from 'pg'
import { describe, expect, onTestFinished, test } from 'vitest'
import { PostgresServer } from '../../src/postgres/embedded/postgres-server.js'
import { applied, briefAction, expectedActions, FORKS, follow } from '../feed/following.js'
import { nodeEnv, projectFor, runCli, startCli } from '../support/cli.js'
import { codeOf, post } from '../support/clients.js'
import { differences, expectedRows, lacksRecordings, testReplay } from '../support/node/recordings.js'
import { testDatabase } from '../support/postgres/databases.js'
import { SOON } from '../support/waiting.js'
import { lacksRelease, releaseFolder, startRelease } from './released.js'

const LOSING_HEAD = 111
const ADMIN = { 'x-hasura-admin-secret': 'secret' }
const VOLUME = 'SELECT (sum(volume) * 10000)::bigint AS units, sum(transfers)::integer AS count FROM daily_volume'

async function rows(url, text) {
  const client = new pg.Client(url)
  await client.connect()
  return (await client.query(text).finally(() => client.end())).rows
}

/** The address of the embedded Postgres that a running command has started. */
async function embeddedUrl(folder) {
  const server = new PostgresServer(join(folder, '.data'))
  await server.start()
  await server.leave()
  return server.url
}

describe.skipIf(lacksRelease() || lacksRecordings())('what the release left on the losing side of a fork', () => {
  test.each([
    ['a database', 'SIGKILL', async () => ({ PG_DATABASE_URL: (await testDatabase({ migrated: false })).url })],
    ['a DATA_DIR', 'SIGTERM', async () => ({})],
  ])('in %s, after %s, is upgraded with its key, its cursor and its plugin', async (_, signal, place) => {
    const replay = await testReplay('forks', { at: LOSING_HEAD })
    const cwd = projectFor(replay.recording.contracts)
    const env = {
      ...(await place()),
      ...nodeEnv(replay),
      INDEX_FROM_BLOCK: '0',
      ADMIN_SECRET: ADMIN['x-hasura-admin-secret'],
      PLUGINS: join(releaseFolder(), 'examples/plugins/daily-volume.mjs'),
    }
    // A kill would leave the embedded Postgres running.
    const options = { cwd, env, cleanUp: (kill) => onTestFinished(() => running.stop().then(kill)) }
    const databaseUrl = () => env.PG_DATABASE_URL ?? embeddedUrl(cwd)

    let running = startRelease(['start'], options)
    const before = follow(await running.url, 'from_block: 1', undefined, ADMIN)
    await expect.poll(() => before.events().at(-1)?.block_num, SOON).toBe(LOSING_HEAD)
    const [key] = /sg_\w+/.exec((await startRelease(['keys', 'create', 'shop'], { cwd, env }).exited).stdout)
    const releasedUrl = await databaseUrl()
    const lost = () => rows(releasedUrl, `SELECT FROM transfer_amounts WHERE block_num > ${FORKS.get(LOSING_HEAD)}`)
    await expect.poll(lost, SOON).not.toEqual([])
    before.stop()
    await running.stop(signal)

    replay.advance(Number.POSITIVE_INFINITY)
    running = startCli(['start'], options)
    const [origin, url] = [await running.url, await databaseUrl()]
    await expect.poll(() => differences('forks', url), { ...SOON, interval: 500 }).toBe('')

    const query = '{ blocks_aggregate { aggregate { count } } }'
    expect(await post(origin, { query }, { 'x-chaingraph-api-key': key })).toEqual({
      data: { blocks_aggregate: { aggregate: { count: replay.head } } },
    })
    expect(codeOf(await post(origin, { query }, { 'x-chaingraph-api-key': `${key}0` }))).toBe('access-denied')

    const after = follow(origin, `after: "${before.events().at(-1).cursor}"`, undefined, ADMIN)
    await expect
      .poll(() => applied([...before.events(), ...after.events()]).map(briefAction), SOON)
      .toEqual(expectedActions('forks'))
    expect(after.events()[0]).toMatchObject({ type: 'undo', block_num: FORKS.get(LOSING_HEAD) })

    const amounts = expectedRows('forks', 'actions')
      .filter(({ action, data }) => action === 'transfer' && data.quantity)
      .map(({ data }) => BigInt(data.quantity.replace(/\D/g, '')))
    await expect
      .poll(() => rows(url, VOLUME), SOON)
      .toEqual([{ units: String(amounts.reduce((sum, amount) => sum + amount)), count: amounts.length }])

    expect(await runCli(['verify'], { cwd, env })).toMatchObject({ code: 0 })
  })
})
