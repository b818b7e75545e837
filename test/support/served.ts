import { createClient } from 'graphql-ws'
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest'
import WebSocket from 'ws'
import { nodeEnv, projectFor, startCli } from './cli.js'
import { SOON } from './indexing.js'
import { createDatabase } from './postgres.js'
import { startReplay } from './recordings.js'

export async function post(origin, body, headers = {}) {
  const response = await fetch(`${origin}/v1/graphql`, { method: 'POST', body: JSON.stringify(body), headers })
  return response.json()
}

/** The data of a query that must succeed. */
export async function ask(origin, query, variables?) {
  const { data, errors } = await post(origin, { query, variables })
  expect(errors, query).toBeUndefined()
  return data
}

export const codeOf = (result) => result.errors?.[0].extensions.code

export function socketClient(origin, connectionParams?) {
  const client = createClient({
    url: `${origin.replace('http', 'ws')}/v1/graphql`,
    webSocketImpl: WebSocket,
    retryAttempts: 0,
    connectionParams,
  })
  onTestFinished(() => Promise.resolve(client.dispose()).catch(() => {}))
  return client
}

/** Collects a subscription's results as they come. */
export function watch(client, query, variables?) {
  const seen = { results: [], failure: undefined, last: () => seen.results.at(-1)?.data }
  const error = (failure) => Object.assign(seen, { failure })
  return Object.assign(seen, {
    stop: client.subscribe({ query, variables }, { next: (result) => seen.results.push(result), error, complete() {} }),
  })
}

/** One server with a whole recording indexed, for all the tests of a suite. */
export function serveRecording(name, env = {}) {
  const served = {}
  const closers = []
  const cleanUp = (close) => closers.unshift(close)
  beforeAll(async () => {
    const [replay, database] = await Promise.all([startReplay(name), createDatabase()])
    closers.push(database.drop, replay.close)
    const options = {
      cwd: projectFor(replay.recording.contracts, cleanUp),
      env: { PG_DATABASE_URL: database.url, INDEX_FROM_BLOCK: '0', ...nodeEnv(replay), ...env },
      cleanUp,
    }
    expect(await startCli(['index', '--to', replay.head], options).exited).toMatchObject({ code: 0 })
    Object.assign(served, database, { options, origin: await startCli(['start'], options).url })
  }, SOON.timeout)
  afterAll(async () => {
    for (const close of closers) await close()
  })
  return served
}
