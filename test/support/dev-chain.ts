import { afterAll, beforeAll, expect, vi } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { manifestFor, nodeEnv, scratchFolder, startCli } from './cli.js'
import { SOON } from './indexing.js'
import { createDatabase } from './postgres.js'

/** One server that indexes a dev chain, for all the tests of a suite. The chain moves only when a test moves it. */
export function serveDevChain({ files = {}, env = {} } = {}) {
  const chain = new DevChain({ seed: 1 })
  const closers = []
  const cleanUp = (close) => closers.unshift(close)
  const tipId = async () => (await served.query('SELECT last_block_id FROM sync_status'))[0]?.last_block_id
  const served = {
    chain,
    indexed: () => vi.waitFor(async () => expect(await tipId()).toBe(chain.head.id), { ...SOON, interval: 10 }),
    /** Makes a block of these actions on top of the head, or in place of `forkDepth` blocks, and waits until it is stored. */
    async block(actions = [], forkDepth = 0) {
      for (const action of actions) chain.push(chain.transaction([action]))
      chain.fork(forkDepth)
      await served.indexed()
      return chain.head.num
    },
  }
  beforeAll(async () => {
    const [node, database] = await Promise.all([startDevNode(chain), createDatabase()])
    closers.push(database.drop, node.close)
    const options = {
      cwd: scratchFolder({ 'mappings/app.yml': manifestFor(['eosio.token', 'guestbook']), ...files }, cleanUp),
      env: { PG_DATABASE_URL: database.url, INDEX_FROM_BLOCK: '0', ...nodeEnv(node), ...env },
    }
    const server = startCli(['start'], { ...options, cleanUp })
    Object.assign(served, database, { node, options, server, origin: await server.url })
    await served.indexed()
  }, SOON.timeout)
  afterAll(async () => {
    for (const close of closers) await close()
  })
  return served
}
