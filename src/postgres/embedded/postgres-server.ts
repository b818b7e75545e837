import { type ChildProcess, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import {
  chownSync,
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { type AddressInfo, createServer } from 'node:net'
import { tmpdir, totalmem } from 'node:os'
import { join, resolve } from 'node:path'
import { text } from 'node:stream/consumers'
import type pg from 'pg'
import { messageOf } from '../../runtime/errors.js'
import { sleep } from '../../runtime/waiting.js'
import { Connection } from '../connections/connection.js'
import { postgresBinaries, unprivilegedOwner } from './binaries.js'
import { codeOf, mayRun, Users } from './processes.js'

const USER = 'shipgraph'
const USUAL_PORT = 54333
const PATIENCE_MS = 120_000
/** Connections that were closed just now take a moment to go. */
const CLOSING_MS = 3000
const INITDB_FLAGS = [
  `--username=${USER}`,
  '--auth=scram-sha-256',
  '--encoding=UTF8',
  '--locale=C',
  '--locale-provider=builtin',
  '--builtin-locale=C.UTF-8',
]

/** What a server writes down about itself. */
interface PidFile {
  pid: number
  /** Only once it listens there. Before that, the port may turn out to be another server's. */
  port?: number
}

/** A real Postgres on loopback, with its files in a folder. Several processes may share it. */
export class PostgresServer {
  readonly passwordFile: string
  private readonly home: string
  private readonly users: Users
  private port = 0

  /** `tuning` is passed to the server. */
  constructor(
    folder: string,
    private readonly tuning: Record<string, string> = {},
  ) {
    this.home = resolve(folder, 'postgres')
    this.users = new Users(join(folder, 'postgres-users'))
    this.passwordFile = join(folder, 'postgres-password')
  }

  get url(): string {
    return this.urlOf(USER)
  }

  /** For a shell. The password stays in its file. */
  get psqlCommand(): string {
    return `PGPASSWORD=$(cat '${this.passwordFile}') psql -h 127.0.0.1 -p ${this.port} -U ${USER} ${USER}`
  }

  /** The id of the server's main process, if it runs. */
  get pid(): number | undefined {
    const pid = this.pidFile()?.pid ?? 0
    return pid > 0 && isPostgres(pid) ? pid : undefined
  }

  /** Starts the server, or joins it if it runs already. */
  async start(): Promise<void> {
    this.users.join()
    if (!this.pid && !existsSync(join(this.home, 'data'))) await this.create()
    let [launches, failure] = [0, 'it opened no port']
    for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await sleep(25)) {
      if (!this.pid) {
        if (++launches > 5) break
        await this.launch()
      }
      const port = this.pid && this.pidFile()?.port
      if (!port) continue
      this.port = port
      failure = await this.createDatabase().then(
        () => '',
        (error) => error.message,
      )
      if (!failure) return
      if (/password/.test(failure)) break
    }
    throw new Error(
      `the embedded Postgres in ${this.home} did not start: ${failure}; its log says: ${this.lastWords()}`,
    )
  }

  async stop(): Promise<void> {
    const { pid } = this
    if (pid) process.kill(pid, 'SIGINT')
    for (const deadline = Date.now() + PATIENCE_MS; pid && isPostgres(pid); await sleep(20))
      if (Date.now() > deadline) throw new Error(`the embedded Postgres in ${this.home} (process ${pid}) does not stop`)
  }

  /** The last process to leave stops the server. One that was killed has left. In any doubt, the server runs on. */
  async leave(): Promise<void> {
    if (this.users.leave()) return
    const others = await this.administer(async (client) => {
      for (const deadline = Date.now() + CLOSING_MS; ; await sleep(40)) {
        const { rowCount } = await client.query(`SELECT FROM pg_stat_activity WHERE application_name LIKE 'shipgraph%'`)
        if (!rowCount || Date.now() > deadline) return rowCount
      }
    }).catch(() => 'unknown')
    if (others === 0) await this.stop()
  }

  private urlOf(database: string): string {
    return `postgres://${USER}:${readFileSync(this.passwordFile, 'utf8').trim()}@127.0.0.1:${this.port}/${database}`
  }

  private pidFile(): PidFile | undefined {
    try {
      // The eighth line is the server's state, which it first writes when its sockets are open.
      const [pid, , , port, , , , state] = readFileSync(join(this.home, 'data/postmaster.pid'), 'utf8').split('\n')
      return { pid: Number(pid), ...(state && { port: Number(port) }) }
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error
      return undefined
    }
  }

  /** The line of the log that tells why the server ended. The very last one often says only that it did. */
  private lastWords(): string {
    const file = join(this.home, 'log')
    const lines = existsSync(file) ? readFileSync(file, 'utf8').trim().split('\n').slice(-5) : []
    return lines.findLast((line) => /\b(FATAL|PANIC):/.test(line)) ?? lines.at(-1) ?? 'nothing'
  }

  /** The cluster is made under another name first, so that one cut short is never taken for whole. */
  private async create(): Promise<void> {
    const owner = unprivilegedOwner()
    const draft = `draft-${process.pid}`
    mkdirSync(this.home, { recursive: true, mode: 0o700 })
    if (!existsSync(this.passwordFile))
      writeFileSync(this.passwordFile, `${randomBytes(18).toString('hex')}\n`, { mode: 0o600 })
    const password = join(this.home, `${draft}.password`)
    writeFileSync(password, readFileSync(this.passwordFile), { mode: 0o600 })
    if (owner) for (const path of [this.home, password]) chownSync(path, owner.uid, owner.gid)
    const noSync = this.tuning.fsync === 'off' ? ['--no-sync'] : []
    const initdb = this.spawn('initdb', 'pipe', (home) => [
      `--pgdata=${home}/${draft}`,
      `--pwfile=${home}/${draft}.password`,
      ...INITDB_FLAGS,
      ...noSync,
    ])
    const failure = await failureOf(initdb)
    if (!failure && !existsSync(join(this.home, 'data'))) renameSync(join(this.home, draft), join(this.home, 'data'))
    for (const path of [password, join(this.home, draft)]) rmSync(path, { recursive: true, force: true })
    if (failure) throw new Error(`initdb failed in ${this.home}: ${failure}`)
  }

  /** Resolves once the server listens, or has ended. */
  private async launch(): Promise<void> {
    // After a kill, the old id may live on as a zombie or as another program, which Postgres would take for itself.
    // An empty file, which gives 0, may be one that a server is writing just now.
    if ((this.pidFile()?.pid ?? 0) !== 0 && !this.pid) rmSync(join(this.home, 'data/postmaster.pid'), { force: true })
    const settings = {
      port: String(await freePort(this.port || USUAL_PORT)),
      listen_addresses: '127.0.0.1',
      unix_socket_directories: '',
      shared_buffers: `${Math.max(128, Math.min(1024, Math.floor(totalmem() / 2 ** 23)))}MB`,
      max_wal_size: '4GB',
      checkpoint_timeout: '15min',
      timezone: 'UTC',
      ...this.tuning,
    }
    const log = openSync(join(this.home, 'log'), 'a')
    const flags = Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`])
    // It has a process group of its own, so that Ctrl-C does not stop it before the last batch is committed.
    const server = this.spawn('postgres', log, (home) => ['-D', `${home}/data`, ...flags], { detached: true })
    closeSync(log)
    server.unref()
    const isStarting = (): boolean =>
      server.exitCode === null && server.signalCode === null && !(this.pid && this.pidFile()?.port)
    for (const deadline = Date.now() + PATIENCE_MS; isStarting() && Date.now() < deadline; ) await sleep(10)
  }

  /** Another user may be unable to enter the folders above ours, but on Linux it can reach one that it gets open. */
  private spawn(
    name: string,
    output: number | 'pipe',
    flagsFor: (home: string) => string[],
    { detached = false } = {},
  ): ChildProcess {
    const owner = unprivilegedOwner()
    const handle = owner && process.platform === 'linux' ? openSync(this.home, 'r') : undefined
    try {
      return spawn(
        join(postgresBinaries(owner), name),
        flagsFor(handle === undefined ? this.home : '/proc/self/fd/3'),
        {
          ...owner,
          detached,
          cwd: tmpdir(),
          env: { PATH: process.env.PATH, LC_ALL: 'C' },
          stdio: ['ignore', output, output, handle ?? 'ignore'],
        },
      )
    } finally {
      if (handle !== undefined) closeSync(handle)
    }
  }

  private createDatabase(): Promise<void> {
    return this.administer(async (client) => {
      const { rowCount } = await client.query('SELECT FROM pg_database WHERE datname = $1', [USER])
      if (!rowCount) await client.query(`CREATE DATABASE ${USER}`)
    })
  }

  private async administer<Result>(work: (client: pg.Client) => Promise<Result>): Promise<Result> {
    const limits = { connectionTimeoutMillis: 5000, query_timeout: PATIENCE_MS }
    const client = new Connection({ connectionString: this.urlOf('postgres'), ...limits })
    await client.connect()
    return work(client).finally(() => client.end())
  }
}

const isPostgres = (pid: number): boolean => mayRun(pid, 'postgres')

/** Waits for a program to end. Gives what it complained of, if it failed. */
async function failureOf(child: ChildProcess): Promise<string | undefined> {
  child.stdout?.resume()
  try {
    const [complaint, [code, signal]] = await Promise.all([child.stderr && text(child.stderr), once(child, 'close')])
    return code === 0 ? undefined : complaint || `it ended with ${code ?? signal}`
  } catch (error) {
    return messageOf(error)
  }
}

function freePort(preferred: number): Promise<number> {
  return new Promise((resolve) => {
    const probe = createServer().once('error', () => resolve(freePort(0)))
    probe.listen(preferred, '127.0.0.1', () => {
      const { port } = probe.address() as AddressInfo
      probe.close(() => resolve(port))
    })
  })
}
