import type { Chain } from '../indexer/chain.js'
import { RpcClient } from '../node/rpc/client.js'
import { PostgresServer } from '../postgres/embedded/postgres-server.js'
import { UsageError } from '../runtime/errors.js'
import { type Logger, Output } from '../runtime/log.js'
import { createMetrics } from '../runtime/metrics.js'
import { Problems } from '../runtime/problems.js'
import { Shutdown } from '../runtime/shutdown.js'
import { ENV_FILE } from '../settings/env-file.js'
import { loadSettings, type Settings } from '../settings/settings.js'
import { isBeingIndexed, listChains, storedChainId } from '../store/catalog/chains.js'
import { ChangeListener } from '../store/changes/change-listener.js'
import { Database } from '../store/database.js'
import { readProgress } from '../store/progress/progress.js'
import { awaitDatabase } from './await-database.js'
import { findSimulatedNode, hasNode, isSimulated, SIMULATED_CHAIN, withSimulatedNode } from './simulated-chain.js'

const STOP_PATIENCE_MS = 30_000

/** What a command needs. Each thing is opened when it is first asked for, and closed when the command ends. */
export class Context {
  readonly shutdown = new Shutdown()
  readonly metrics = createMetrics()
  readonly problems = new Problems()
  readonly log: Logger
  /** Set once the database is open, if it is the embedded one. */
  embedded: PostgresServer | undefined
  private opened: { database?: Promise<Database>; rpc?: RpcClient; changes?: ChangeListener } = {}

  constructor(
    public settings: Settings,
    readonly output: Output,
  ) {
    this.log = output.log
  }

  get signal(): AbortSignal {
    return this.shutdown.signal
  }

  get rpc(): RpcClient | undefined {
    const { RPC_URL, RPC_URL_BACKUP = [], CHAIN_ID: chainId } = this.settings
    const urls = [RPC_URL ?? [], RPC_URL_BACKUP].flat()
    if (!this.opened.rpc && urls.length > 0) {
      const rpc = new RpcClient({
        urls,
        chainId,
        log: this.log,
        onFailover: () => this.metrics.failovers.inc({ service: 'rpc' }),
      })
      this.shutdown.defer(() => rpc.close())
      this.opened.rpc = rpc
    }
    return this.opened.rpc
  }

  /** The pool, whether or not Postgres answers. */
  connect(): Promise<Database> {
    this.opened.database ??= this.openDatabase()
    return this.opened.database
  }

  /** The database, migrated. If Postgres is down, this waits for it that long. */
  async database(patienceMs = 0): Promise<Database> {
    const database = await this.connect()
    await awaitDatabase(database, patienceMs, this)
    return database
  }

  /**
   * The database, for work on a chain that it holds already, by default that of `storedChainName`. The chain's name
   * and partition size become the settings, and so does its node if it is the simulated one.
   */
  async indexed(name?: string): Promise<Database> {
    const database = await this.database()
    const wanted = name ?? (await this.storedChainName())
    const stored = (await listChains(database)).filter(({ state }) => state === 'stored')
    const chain = stored.find((one) => one.name === wanted)
    if (!chain) {
      const advice = stored.length > 0 ? `give one of ${stored.map((one) => one.name).join(', ')}` : 'index it first'
      throw new UsageError(`the database has no chain called ${wanted}: ${advice}`)
    }
    const hasItsNode = hasNode(this.settings) && this.settings.CHAIN_NAME === wanted
    if (isSimulated(chain) && !hasItsNode)
      this.settings = withSimulatedNode(this.settings, await findSimulatedNode(this.settings, this.shutdown))
    const { partition_size } = await readProgress(database, wanted)
    this.settings = { ...this.settings, CHAIN_NAME: wanted, PARTITION_SIZE: partition_size }
    return database
  }

  async changes(): Promise<ChangeListener> {
    const { url } = await this.connect()
    if (!this.opened.changes) {
      const changes = new ChangeListener({ url: this.settings.PG_LISTEN_URL ?? url, log: this.log })
      this.shutdown.defer(() => changes.close())
      this.opened.changes = changes
    }
    return this.opened.changes
  }

  /** The database must be migrated. */
  async chain(patienceMs?: number): Promise<Chain> {
    const { settings, log, metrics, problems, rpc } = this
    const { openChain } = await import('../indexer/open-chain.js')
    return openChain(
      {
        database: await this.connect(),
        changes: await this.changes(),
        settings,
        log,
        metrics,
        problems,
        rpc,
        patienceMs,
      },
      this.signal,
    )
  }

  /** CHAIN_NAME; or, with no node configured, the simulated chain, if only that is stored or only that is running. */
  async storedChainName(): Promise<string> {
    const { CHAIN_NAME } = this.settings
    const database = await this.connect()
    if (hasNode(this.settings) || !(await storedChainId(database, SIMULATED_CHAIN))) return CHAIN_NAME
    if (!(await storedChainId(database, CHAIN_NAME))) return SIMULATED_CHAIN
    const runsAlone = (await isBeingIndexed(database, SIMULATED_CHAIN)) && !(await isBeingIndexed(database, CHAIN_NAME))
    return runsAlone ? SIMULATED_CHAIN : CHAIN_NAME
  }

  print(line: string): void {
    process.stdout.write(`${line}\n`)
  }

  private async openDatabase(): Promise<Database> {
    const { PG_DATABASE_URL, DATA_DIR, WRITE_CONNECTIONS, BACKFILL_WORKERS, LEASE_TIMEOUT_MS } = this.settings
    let url = PG_DATABASE_URL
    if (!url) {
      const server = new PostgresServer(DATA_DIR)
      this.shutdown.defer(() => server.leave())
      await server.start()
      this.embedded = server
      url = server.url
    }
    const database = new Database({
      url,
      connections: WRITE_CONNECTIONS + BACKFILL_WORKERS + 8,
      patienceMs: LEASE_TIMEOUT_MS,
    })
    this.shutdown.defer(() => database.close())
    return database
  }
}

/** Runs a command. SIGINT and SIGTERM abort its signal, and it ends by itself; only one that cannot is cut short. */
export async function withContext(logTo: NodeJS.WriteStream, command: (context: Context) => unknown): Promise<void> {
  const settings = loadSettings(process.env, ENV_FILE)
  const context = new Context(settings, new Output(logTo, settings.LOG_LEVEL))
  const stuck = new Promise<void>((resolve) => {
    for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
      process.on(name, () => {
        context.shutdown.stop()
        setTimeout(resolve, STOP_PATIENCE_MS).unref()
      })
    }
  })
  try {
    await Promise.race([command(context), stuck])
  } catch (error) {
    if (!context.signal.aborted || (error as Error).name !== 'AbortError') throw error
  } finally {
    context.output.show('')
    await context.shutdown.close()
  }
}
