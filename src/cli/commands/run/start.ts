import { hostname } from 'node:os'
import type { Chain } from '../../../indexer/chain.js'
import { runHeadSyncer } from '../../../indexer/head-syncer.js'
import { lowerFloor } from '../../../indexer/start-position.js'
import { runJanitor } from '../../../janitor/janitor.js'
import { awaitRpc } from '../../../node/rpc/await-rpc.js'
import { UsageError } from '../../../runtime/errors.js'
import { publicDatabaseUrl } from '../../../runtime/redact.js'
import { secretsIn } from '../../../runtime/secrets.js'
import { sleep } from '../../../runtime/waiting.js'
import { runReporter } from '../../../server/operations/reporter.js'
import { startServer } from '../../../server/server.js'
import { storedChainId } from '../../../store/catalog/chains.js'
import { applyWhitelist } from '../../../store/catalog/whitelist.js'
import { readSyncStatus } from '../../../store/status/sync-status.js'
import type { MappingFiles } from '../../../whitelist/load.js'
import type { Context } from '../../context.js'
import { count, Rate } from '../../figures.js'
import type { PluginReloader, RunConsumers } from '../../reload/plugin-reloader.js'
import { entriesToIndex, loadWhitelistFiles } from '../../whitelist-files.js'
import { warnOfWhitelist } from '../../whitelist-warnings.js'

const ROLES = ['indexer', 'janitor', 'api']
const NODE_PATIENCE_MS = 1500
const LOG_EVERY_MS = 30_000

export function start(context: Context, { only = ROLES }: { only?: string[] }): Promise<void> {
  if (only.length === 0) throw new UsageError(`--only names no role: give some of ${ROLES.join(', ')}`)
  return runRoles(context, loadWhitelistFiles(context.settings), { roles: only })
}

export interface RoleOptions {
  roles?: string[]
  /** Runs beside the roles, once the files are applied. */
  onApplied?(): Promise<void>
  /** The same, once the node has answered too. */
  onStarted?(): Promise<unknown>
  pluginReloader?: PluginReloader
}

export async function runRoles(context: Context, files: MappingFiles, options: RoleOptions): Promise<void> {
  const { roles = ROLES, onApplied, onStarted, pluginReloader } = options
  const { settings, log, metrics, problems, rpc, shutdown, signal } = context
  const [servesApi, indexes, tidies] = [roles.includes('api'), roles.includes('indexer'), roles.includes('janitor')]
  if ((indexes || tidies) && !settings.SHIP_WS_URL && !settings.SHIP_WS_URL_BACKUP) {
    throw new UsageError(
      'SHIP_WS_URL is not set: give it the ws:// address of a State History node, or try `shipgraph dev`',
    )
  }
  if (!settings.PG_DATABASE_URL)
    log.info(`PG_DATABASE_URL is not set, so an embedded Postgres runs in ${settings.DATA_DIR}`)
  const [database, changes] = [await context.connect(), await context.changes()]
  problems.hide([...secretsIn({ ...settings, database: database.url }), ...secretsIn(process.env)])
  void announceRpc(context)
  const feed =
    indexes && (settings.PLUGINS || settings.NATS_URL)
      ? await import('../../../feed/consumers/consumers.js')
      : undefined
  const strayErrors = feed && settings.PLUGINS && new feed.StrayErrors(context)
  const consumers = await feed?.loadConsumers(settings)
  const prepared = prepare(context, files, indexes || tidies)
  // The port opens on a database that is ready, or else soon, so that the health routes can tell what is awaited.
  await Promise.race([prepared, sleep(3000, signal)])
  const server = await startServer({ settings, servesApi, database, changes, rpc, log, metrics, problems })
  shutdown.defer(server.close)
  greet(context, server.url, servesApi, database.url)

  const { opening } = await prepared
  const record = {
    chain: settings.CHAIN_NAME,
    host: hostname(),
    roles,
    irreversible_only: settings.IRREVERSIBLE_ONLY,
    consumers: consumers?.map(({ name }) => name) ?? [],
  }
  const reporting = runReporter({ database, changes, problems, record }, signal)
  shutdown.defer(() => reporting)
  const withChain = async (work: (chain: Chain, signal: AbortSignal) => Promise<unknown>): Promise<void> => {
    if (opening) await work(await opening, signal)
  }
  const tasks = [showProgress(context), withChain(indexes ? runHeadSyncer : lowerFloor)]
  if (tidies) tasks.push(withChain(runJanitor))
  if (feed && consumers) {
    const run: RunConsumers = (current, until) => {
      if (current !== consumers) strayErrors?.clear()
      record.consumers = current.map(({ name }) => name)
      return feed.runConsumers(current, { url: database.url, changes, settings, log, metrics, problems }, until)
    }
    tasks.push(untilStored(context, opening).then(() => pluginReloader?.run(consumers, run) ?? run(consumers, signal)))
  }
  if (onApplied) tasks.push(onApplied())
  if (onStarted) tasks.push(withChain(onStarted))
  const outcomes = await Promise.allSettled(
    tasks.map((task) =>
      task.catch((error) => {
        shutdown.stop()
        throw error
      }),
    ),
  )
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
}

/** Migrates, and applies the files. A node that is up is checked first, so that a refused start has applied nothing. */
async function prepare(
  context: Context,
  files: MappingFiles,
  needsNode: boolean,
): Promise<{ opening?: Promise<Chain> }> {
  const { log, signal } = context
  const database = await context.database(Number.POSITIVE_INFINITY)
  log.info(`Postgres is up: ${publicDatabaseUrl(database.url)}`)
  if (needsNode) await entriesToIndex(context, database, files)
  const opening = needsNode ? context.chain() : undefined
  if (opening) await Promise.race([opening, sleep(NODE_PATIENCE_MS, signal)])
  for (const line of await applyWhitelist(database, files)) log.info(line)
  if (needsNode) void warnOfWhitelist(context, files)
  return { opening }
}

/** Consumers read only the database, so they wait for the node only if it has yet to register the chain. */
async function untilStored(context: Context, opening: Promise<Chain> | undefined): Promise<void> {
  const stored = await storedChainId(await context.connect(), context.settings.CHAIN_NAME).catch(() => undefined)
  if (!stored) await opening
}

/** Nothing waits for this. RPC of another chain is refused where the chain is opened. */
async function announceRpc({ rpc, log, signal }: Context): Promise<void> {
  const info = rpc && (await awaitRpc(rpc, signal).catch(() => undefined))
  if (info) log.info(`RPC is up: head block ${info.head.num}`)
}

function greet({ output, log, embedded }: Context, origin: string, servesApi: boolean, databaseUrl: string): void {
  const psql = embedded?.psqlCommand ?? `psql ${publicDatabaseUrl(databaseUrl).replace(':***@', '@')}`
  const url = `${origin}${servesApi ? '/v1/graphql' : '/healthz'}`
  if (!output.isTerminal) log.info({ url, psql }, `listening on ${url}`)
  else
    output.print(
      servesApi ? `\n  GraphQL  ${url}\n  Console  ${origin}/console\n  SQL      ${psql}\n` : `\n  Health   ${url}\n`,
    )
}

async function showProgress(context: Context): Promise<void> {
  const { output, log, settings, problems, signal } = context
  const [database, rate] = [await context.connect(), new Rate()]
  for (let shown = 0; !signal.aborted; await sleep(output.isTerminal ? 500 : LOG_EVERY_MS, signal)) {
    const status = await readSyncStatus(database, settings.CHAIN_NAME).catch(() => {})
    const [worst] = problems.lasting()
    if (worst && output.isTerminal) {
      output.show(`${worst.task} keeps failing: ${worst.cause}`)
      continue
    }
    if (!status?.last_block) continue
    const speed = `${rate.update(status.last_block).toFixed(1)} blocks/s`
    const line = `${status.chain}: block ${count(status.last_block)}, ${count(status.lag_blocks)} behind, ${speed}`
    if (output.isTerminal) output.show(line)
    else if (status.last_block !== shown) log.info(line)
    shown = status.last_block
  }
}
