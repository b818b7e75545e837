import { DevChain } from '../../../devchain/dev-chain.js'
import { startDevNode } from '../../../devchain/dev-node.js'
import { readScenario } from '../../../devchain/scenario.js'
import { runScenario } from '../../../devchain/scenario-run.js'
import { UsageError } from '../../../runtime/errors.js'
import { sleep } from '../../../runtime/waiting.js'
import { isTip } from '../../../store/status/sync-status.js'
import type { Context } from '../../context.js'
import { keepTypesFresh } from '../../reload/fresh-types.js'
import { WhitelistReloader } from '../../reload/whitelist-reloader.js'
import { blocksFile, hasNode, publishAddress, withSimulatedNode } from '../../simulated-chain.js'
import { runRoles } from './start.js'

const BLOCK_MS = 500
const POLL_MS = 20
/** A scenario outlasts a restart of Postgres, but not a lasting fault. */
const MOST_FAILURES = 60

export async function dev(context: Context, { scenario }: { scenario?: string }): Promise<void> {
  const { settings } = context
  // A mistake at the start ends it, as under `start`: there is no last good version to go on with.
  const whitelist = new WhitelistReloader(context, settings)
  if (hasNode(settings) && scenario) throw new UsageError('--scenario drives the simulated chain: unset SHIP_WS_URL')
  const play = hasNode(settings) ? undefined : await simulate(context, scenario)
  await runRoles(context, whitelist.files, {
    onApplied: () => whitelist.run(),
    onStarted: () => Promise.all([play?.(), keepTypesFresh(context, () => whitelist.files)]),
    pluginReloader: settings.PLUGINS && new (await import('../../reload/plugin-reloader.js')).PluginReloader(context),
  })
}

/** Starts the simulated chain, and makes its node the context's. Returns what plays the scenario, if there is one. */
async function simulate(context: Context, scenario: string | undefined): Promise<(() => Promise<void>) | undefined> {
  const { settings, log, shutdown, signal } = context
  const steps = scenario === undefined ? undefined : readScenario(scenario)
  // A scenario decides all that happens, so the chain makes no traffic and no forks of its own.
  const chain = new DevChain({
    file: blocksFile(settings),
    traffic: steps ? 0 : 2,
    forkChance: steps ? 0 : 0.02,
    lostDepositEvery: steps ? 0 : 40,
    governed: !steps,
  })
  const node = await startDevNode(chain)
  const keepProducing = (): void => {
    const producing = setInterval(() => chain.produce(), BLOCK_MS)
    shutdown.defer(() => clearInterval(producing))
  }
  if (!steps) keepProducing()
  shutdown.defer(node.close)
  publishAddress(settings, node, shutdown)
  log.info(`no node is configured, so the chain "dev" is simulated; it goes on from block ${chain.head.num}`)
  context.settings = withSimulatedNode(settings, node)
  const stage = { chain, log, blockMs: BLOCK_MS, indexed: (id: string) => untilIndexed(context, id) }
  return steps && (() => runScenario(stage, steps, signal).then(keepProducing))
}

async function untilIndexed(context: Context, blockId: string): Promise<void> {
  // Such an indexer never reaches the head.
  if (context.settings.IRREVERSIBLE_ONLY) return
  const database = await context.connect()
  for (let failures = 0; !context.signal.aborted; await sleep(POLL_MS, context.signal)) {
    try {
      if (await isTip(database, blockId)) return
      failures = 0
    } catch (error) {
      if (++failures === MOST_FAILURES) throw error
      await sleep(BLOCK_MS, context.signal)
    }
  }
}
