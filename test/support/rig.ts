import { expect, vi } from 'vitest'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { applyProject, manifestFor, nodeEnv, projectFor, startCli, writeFiles } from './cli.js'
import { indexing, inProcess } from './in-process.js'
import { DEV_CONTRACTS, ModelledChain } from './node/dev-model.js'
import { differences, testReplay } from './node/recordings.js'
import { testDatabase } from './postgres/databases.js'
import { SOON, until } from './waiting.js'

const SETTLED = `SELECT last_block FROM sync_status
  WHERE NOT EXISTS (SELECT FROM block_gaps WHERE reason <> 'skipped')
    AND (SELECT bool_and(history_ready) FROM whitelists)`

/**
 * A database and a project for one test. It takes the test's context, so that tests can run concurrently.
 * The whitelist is applied, unless `migrated: false` leaves the database empty for a command to set up.
 */
async function rigFor(
  { onTestFinished: cleanUp },
  node,
  { manifest, env: more = {}, migrated = true, distributed, copyOf },
) {
  const created = await testDatabase({ migrated, distributed, copyOf }, cleanUp)
  const cwd = projectFor(manifest, cleanUp)
  const env = { PG_DATABASE_URL: created.url, ...nodeEnv(node), INDEX_FROM_BLOCK: '0', ...more }
  const value = async (text, values?) => Object.values((await created.query(text, values))[0] ?? {})[0]
  // The views take far longer to plan than to run, so a statement that is polled is prepared, under a name.
  const tip = () => value({ name: 'tip', text: 'SELECT last_block FROM sync_status' })
  const cli = (command, extra = {}) => startCli(command.split(' '), { cwd, env: { ...env, ...extra }, cleanUp })
  const start = (extra = {}, work = undefined) => {
    const running = inProcess({ ...env, ...extra }, work)
    // A failure of work that was given is for the test to await.
    cleanUp(() => running.stop().catch((error) => (work ? undefined : Promise.reject(error))))
    return running
  }
  const rig = {
    ...created,
    node,
    cwd,
    env,
    value,
    /** Starts a real command. */
    cli,
    /** An indexer and a janitor, or other work on the chain, in this process. */
    start,
    /** As `shipgraph index`, in this process. Returns its log. */
    async index(range, extra = {}) {
      const running = start(extra, indexing(range))
      await running.result
      return running.output()
    },
    /** Runs a real command that must succeed. */
    async must(command, extra = {}) {
      const { code, stdout, stderr } = await cli(command, extra).exited
      if (code !== 0) throw new Error(`${command} ended with ${code}: ${stdout}${stderr}`)
      return stdout
    },
    /** As `shipgraph apply`, after writing a manifest for the contracts, or the files. */
    apply(change = {}) {
      writeFiles(cwd, Array.isArray(change) ? { 'mappings/app.yml': manifestFor(change) } : change)
      return applyProject(created.database, cwd)
    },
    /** Waits until the tip is the block or a later one. */
    reaches: (block) => until(async () => (await tip()) >= block),
    /** Waits until the tip is just this block. The database need not be migrated yet. */
    standsAt: (block) => vi.waitFor(async () => expect(await tip()).toBe(block), { ...SOON, interval: 20 }),
    /** Waits until every entry of the whitelist is ready. */
    ready: () => until(() => value('SELECT bool_and(history_ready) FROM whitelists')),
    /** Waits until the database says that it is complete up to the block. */
    settlesAt: (block) => until(async () => (await value({ name: 'settled', text: SETTLED })) === block),
    gaps: () => created.query('SELECT first_block, last_block, reason, contract FROM block_gaps ORDER BY 1, 4'),
  }
  if (migrated) await rig.apply()
  return rig
}

/** A rig on a recording, by default for all its contracts from genesis. */
export async function replayRig(context, name, { replay: replayOptions = {}, ...options } = {}) {
  const replay = await testReplay(name, replayOptions, context.onTestFinished)
  const rig = await rigFor(context, replay, { manifest: replay.recording.contracts, ...options })
  const check = (...flags) => differences(name, rig.env.PG_DATABASE_URL, ...flags)
  return {
    ...rig,
    /** What differs from the recording; '' if nothing does. */
    check,
    /** The same, once the database says that it has the whole recording. */
    checkSettled: (...flags) => rig.settlesAt(replay.recording.last_block).then(() => check(...flags)),
    /** Waits until nothing differs, whatever the database says of itself. */
    passes: (...flags) => vi.waitFor(async () => expect(await check(...flags)).toBe(''), { ...SOON, interval: 300 }),
  }
}

/** A rig on a dev chain of so many blocks. */
export async function devRig(context, { blocks = 40, chain: chainOptions = {}, ...options } = {}) {
  const chain = new ModelledChain({ seed: 1, traffic: 3, ...chainOptions }).extend(blocks - 2)
  const node = await startDevNode(chain)
  context.onTestFinished(node.close)
  const rig = await rigFor(context, node, { manifest: DEV_CONTRACTS, ...options })
  return {
    ...rig,
    chain,
    /** Waits until the database says that it has the head. Each state that it calls complete must be the model's. */
    matchesModel: () => until(async () => (await chain.check(rig.database)) === chain.head.id),
  }
}
