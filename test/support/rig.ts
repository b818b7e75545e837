import { join } from 'node:path'
import { vi } from 'vitest'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { indexRange } from '../../src/janitor/index-range.js'
import { applyWhitelist } from '../../src/store/catalog/whitelist.js'
import { loadMappingsFolder } from '../../src/whitelist/load.js'
import { manifestFor, nodeEnv, projectFor, startCli, writeFiles } from './cli.js'
import { DEV_CONTRACTS, ModelledChain } from './dev-model.js'
import { inProcess } from './in-process.js'
import { createDatabase } from './postgres.js'
import { differences, startReplay } from './recordings.js'

const SETTLED = `SELECT last_block FROM sync_status
  WHERE NOT EXISTS (SELECT FROM block_gaps WHERE reason <> 'skipped') AND (SELECT bool_and(history_ready) FROM whitelists)`

/** Waits until `look` gives something truthy, and returns that. A throw ends the wait. */
export const until = (look) => vi.waitUntil(look, { timeout: 150_000, interval: 80 })

/** A database and a project for one test. It takes the test's context, so that tests can run concurrently. */
async function rigFor({ onTestFinished: cleanUp }, node, { manifest, env: more = {} }) {
  const { drop, ...created } = await createDatabase()
  cleanUp(drop)
  const cwd = projectFor(manifest, cleanUp)
  const env = { PG_DATABASE_URL: created.url, ...nodeEnv(node), INDEX_FROM_BLOCK: '0', ...more }
  const value = async (text, values?) => Object.values((await created.query(text, values))[0] ?? {})[0]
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
    value,
    cli,
    /** An indexer and a janitor, or other work on the chain, in this process. */
    start,
    /** As `shipgraph index`, in this process. Returns its log. */
    async index(range, extra = {}) {
      const running = start(extra, (chain, signal) => indexRange(chain, { onProgress() {}, ...range }, signal))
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
      return applyWhitelist(created.database, loadMappingsFolder(join(cwd, 'mappings')))
    },
    reaches: (block) => until(async () => (await value('SELECT last_block FROM sync_status')) >= block),
    /** Waits until the database says that it is complete up to the block. */
    settlesAt: (block) => until(async () => (await value(SETTLED)) === block),
    gaps: () => created.query('SELECT first_block, last_block, reason, contract FROM block_gaps ORDER BY 1, 4'),
  }
  await rig.apply()
  return rig
}

export async function replayFor({ onTestFinished }, name, options = {}) {
  const replay = await startReplay(name, options)
  onTestFinished(() => replay.close())
  return replay
}

/** A rig on a recording, by default for all its contracts from genesis. */
export async function replayRig(context, name, { replay: replayOptions = {}, ...options } = {}) {
  const replay = await replayFor(context, name, replayOptions)
  const rig = await rigFor(context, replay, { manifest: replay.recording.contracts, ...options })
  return {
    ...rig,
    /** What differs from the recording; '' if nothing does. */
    check: (...flags) => differences(name, rig.url, ...flags),
    /** The same, once the database says that it has the whole recording. */
    checkSettled: (...flags) =>
      rig.settlesAt(replay.recording.last_block).then(() => differences(name, rig.url, ...flags)),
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
    matchesModel: () => until(async () => (await chain.check(rig.query)) === chain.head.id),
  }
}
