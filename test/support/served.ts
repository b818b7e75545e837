import { afterAll, beforeAll, expect, vi } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { applyProject, manifestFor, nodeEnv, projectFor, scratchFolder, startCli } from './cli.js'
import { indexing, inProcess, startApiOn } from './in-process.js'
import { testReplay } from './node/recordings.js'
import { migratedTemplate, template, testDatabase } from './postgres/databases.js'
import { SOON } from './waiting.js'

/** Runs `open` before the tests of a suite. What it gives to `cleanUp` is closed after them, the last first. */
export function beforeSuite(open, timeoutMs?) {
  const closers = []
  beforeAll(async () => {
    await open((close) => closers.unshift(close))
  }, timeoutMs)
  afterAll(async () => {
    for (const close of closers) await close()
  })
}

/** Stores all of a recording in the database at `url`. */
export async function indexRecording(url, name, cleanUp, replayOptions = {}, manifest = undefined) {
  const replay = await testReplay(name, replayOptions, cleanUp)
  const cwd = projectFor(manifest ?? replay.recording.contracts, cleanUp)
  const { result } = inProcess(
    { PG_DATABASE_URL: url, INDEX_FROM_BLOCK: '0', ...nodeEnv(replay) },
    async (chain, signal) => {
      await applyProject(chain.database, cwd)
      return indexing({ to: replay.head })(chain, signal)
    },
  )
  expect(await result).toBe('complete')
}

/**
 * A database for all the tests of a suite, with the API on it in this process. `contents` is a function that fills
 * it, or the name of a recording. A recording is indexed once in a run, and each suite gets a copy to change at will.
 */
export function serveDatabase(contents, env = {}) {
  const served = {}
  const isRecording = typeof contents === 'string'
  beforeSuite(async (cleanUp) => {
    const migrated = await migratedTemplate()
    const copyOf = isRecording
      ? template(contents, (url) => indexRecording(url, contents, cleanUp), migrated)
      : migrated
    Object.assign(served, await testDatabase({ copyOf }, cleanUp))
    if (!isRecording) await contents(served, cleanUp)
    Object.assign(served, await startApiOn(served.url, env, cleanUp))
  }, 1_800_000)
  return served
}

/** One server that indexes a dev chain, for all the tests of a suite. The chain moves only when a test moves it. */
export function serveDevChain({ files = {}, env = {} } = {}) {
  const chain = new DevChain({ seed: 1 })
  // A test may register further chains.
  const tip = { name: 'tip id', text: 'SELECT last_block_id FROM sync_status WHERE chain = $1' }
  const tipId = async () => (await served.query(tip, [env.CHAIN_NAME ?? 'l1']))[0]?.last_block_id
  const served = {
    chain,
    indexed: () => vi.waitFor(async () => expect(await tipId()).toBe(chain.head.id), { ...SOON, interval: 10 }),
    /** Makes a block of these actions, on the head or in place of `forkDepth` blocks, and waits until it is stored. */
    async block(actions = [], forkDepth = 0) {
      for (const action of actions) chain.push(chain.transaction([action]))
      chain.fork(forkDepth)
      await served.indexed()
      return chain.head.num
    },
  }
  beforeSuite(async (cleanUp) => {
    const [node, database] = await Promise.all([startDevNode(chain), testDatabase({}, cleanUp)])
    cleanUp(node.close)
    const options = {
      cwd: scratchFolder({ 'mappings/app.yml': manifestFor(['eosio.token', 'guestbook']), ...files }, cleanUp),
      env: { PG_DATABASE_URL: database.url, INDEX_FROM_BLOCK: '0', ...nodeEnv(node), ...env },
    }
    const server = startCli(['start'], { ...options, cleanUp })
    Object.assign(served, database, { node, options, server, origin: await server.url })
    await served.indexed()
  })
  return served
}
