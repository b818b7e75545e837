import { once } from 'node:events'
import { pino } from 'pino'
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest'
import WebSocket from 'ws'
import { createMetrics } from '../../src/runtime/metrics.js'
import { Problems } from '../../src/runtime/problems.js'
import { startServer } from '../../src/server/server.js'
import { loadSettings } from '../../src/settings/settings.js'
import { ChangeListener } from '../../src/store/changes/change-listener.js'
import { Database } from '../../src/store/database.js'
import { nodeEnv, projectFor, runCli } from './cli.js'
import { createDatabase } from './postgres.js'
import { startReplay } from './recordings.js'

export const AT_ONCE = { timeout: 30_000, interval: 10 }

/** The API alone, in this process. It resolves once commits are heard, so that nothing is refreshed by polling. */
export async function startApiOn(url, env = {}, cleanUp = onTestFinished) {
  const logged = []
  const log = pino({ level: 'warn' }, { write: (line) => logged.push(JSON.parse(line).msg) })
  const [database, changes] = [new Database({ url }), new ChangeListener({ url, log })]
  const settings = loadSettings({ PORT: '0', ...env })
  const problems = new Problems()
  const server = await startServer({
    settings,
    servesApi: true,
    database,
    changes,
    log,
    metrics: createMetrics(),
    problems,
  })
  cleanUp(async () => {
    await server.close()
    await Promise.all([changes.close(), database.close()])
  })
  if (!changes.hears) await new Promise((resolve) => changes.subscribe(() => changes.hears && resolve()))
  return { origin: server.url, changes, logged, problems }
}

/** A database for all the tests of a suite, which `fill` is given first, and the API on it. */
export function serveDatabase(fill, env = {}) {
  const served = {}
  const closers = []
  const cleanUp = (close) => closers.unshift(close)
  beforeAll(async () => {
    Object.assign(served, await createDatabase())
    cleanUp(served.drop)
    await fill(served, cleanUp)
    Object.assign(served, await startApiOn(served.url, env, cleanUp))
  }, 1_800_000)
  afterAll(async () => {
    for (const close of closers) await close()
  })
  return served
}

/** For `serveDatabase`: a whole recording. */
export const indexed =
  (name, replayOptions = {}, more = {}) =>
  async ({ url }, cleanUp) => {
    const replay = await startReplay(name, replayOptions)
    cleanUp(replay.close)
    const env = { PG_DATABASE_URL: url, INDEX_FROM_BLOCK: '0', ...nodeEnv(replay), ...more }
    const cwd = projectFor(replay.recording.contracts, cleanUp)
    expect(await runCli(['index', '--to', replay.head], { cwd, env, cleanUp })).toMatchObject({ code: 0 })
  }

/** A websocket with no client library, for tests of the protocols themselves. */
export async function rawSocket(origin, protocol = 'graphql-transport-ws', payload = {}) {
  const socket = new WebSocket(`${origin.replace('http', 'ws')}/v1/graphql`, protocol)
  const messages = []
  const closed = new Promise((resolve) => socket.once('close', resolve))
  socket.on('error', () => {}).on('message', (text) => messages.push(JSON.parse(text)))
  onTestFinished(() => socket.terminate())
  await once(socket, 'open')
  const send = (message) => socket.send(JSON.stringify(message))
  send({ type: 'connection_init', payload })
  const subscribe = (id, query) =>
    send({ id, type: protocol === 'graphql-ws' ? 'start' : 'subscribe', payload: { query } })
  return { socket, messages, closed, send, subscribe, of: (id) => messages.filter((message) => message.id === id) }
}
