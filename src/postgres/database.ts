import { randomBytes } from 'node:crypto'
import { Kysely, PostgresDialect, type PostgresPool, type PostgresPoolClient, type RawBuilder } from 'kysely'
import type pg from 'pg'
import type { Connection } from './connections/connection.js'
import { type Copy, CopyIn } from './connections/copy-in.js'
import { openPool, type PoolOptions } from './pools.js'
import { beginOnHistory } from './sharding.js'

/** Something that runs SQL: the pool, or one transaction. */
export class Session<Schema> {
  readonly kysely: Kysely<Schema>

  constructor(pool: PostgresPool) {
    this.kysely = new Kysely<Schema>({ dialect: new PostgresDialect({ pool }) })
  }

  async rows<Row>(query: RawBuilder<Row>): Promise<Row[]> {
    return (await query.execute(this.kysely)).rows
  }

  async first<Row>(query: RawBuilder<Row>): Promise<Row | undefined> {
    return (await this.rows(query))[0]
  }
}

/** For statements that name no table of the schema that Kysely checks. */
export type RawSession = Pick<Session<unknown>, 'rows' | 'first'>

type Step = () => Promise<unknown>
type Results<Steps extends Step[]> = { [Index in keyof Steps]: Awaited<ReturnType<Steps[Index]>> }

export class Transaction<Schema> extends Session<Schema> {
  /** The COPY that has the socket to itself, until its data is written. */
  private copying: Promise<void> | undefined
  private readonly awaitingSend: (() => void)[] = []

  constructor(
    private readonly connection: Connection,
    private readonly begin: string,
    /** Known only in a transaction on history. */
    readonly isSharded: boolean,
  ) {
    const query = (text: string, values: unknown[]): Promise<unknown> => this.send(text, values)
    const borrowed = { query, release: () => {} } as PostgresPoolClient
    super({ connect: async () => borrowed, end: async () => {} })
  }

  /** Commits, and goes on in a new transaction of the same kind. */
  async commitSoFar(): Promise<void> {
    await commit(this.connection)
    await this.connection.query(this.begin)
  }

  /** Streams data in Postgres's binary COPY format into some tables, one after another. */
  async copy(...copies: Copy[]): Promise<void> {
    const { isDirect } = this.connection
    for (const some of isDirect && copies.length > 0 ? [copies] : copies.map((copy) => [copy])) {
      while (this.copying) await this.copying
      const query = new CopyIn(some, isDirect)
      this.copying = query.sent.then(() => {
        this.copying = undefined
        this.markSent()
      })
      this.connection.query(query)
      await query.done
    }
  }

  /**
   * Runs steps that do not need each other's results, without a wait for the network between them. Each begins once
   * the one before has sent a statement or ended, so Postgres runs their first statements in this order. If some fail,
   * it throws the earliest error. Behind a pooler, each waits for the end of the one before.
   */
  overlap<const Steps extends Step[]>(...steps: Steps): Promise<Results<Steps>> {
    return this.connection.pipelining(async () => {
      const begun: Promise<unknown>[] = []
      const failures: unknown[] = []
      for (const step of steps) {
        if (failures.length > 0) break
        const sent = new Promise<void>((resolve) => this.connection.isDirect && this.awaitingSend.push(resolve))
        const result = step()
        begun.push(result)
        await Promise.race([sent, result.catch((error) => failures.push(error))])
      }
      await Promise.allSettled(begun)
      if (failures.length > 0) throw failures[0]
      return Promise.all(begun) as Promise<Results<Steps>>
    })
  }

  private async send(text: string, values: unknown[]): Promise<unknown> {
    while (this.copying) await this.copying
    const answer = this.connection.query(text, values)
    this.markSent()
    return answer
  }

  private markSent(): void {
    for (const resolve of this.awaitingSend.splice(0)) resolve()
  }
}

export interface DatabaseOptions extends Pick<PoolOptions, 'patienceMs' | 'keepsSearchPath'> {
  url: string
  connections?: number
}

/** A pool of connections. `name` is their application_name, by which other processes tell that this one lives. */
export class Database<Schema> extends Session<Schema> {
  readonly url: string
  readonly name: string
  readonly pool: pg.Pool

  constructor({ url, connections = 10, ...more }: DatabaseOptions) {
    const name = `shipgraph ${randomBytes(6).toString('hex')}`
    const pool = openPool({
      ...more,
      connectionString: withoutApplicationName(url),
      application_name: name,
      max: connections,
      min: 1,
      connectionTimeoutMillis: 30_000,
    })
    super(pool)
    this.url = url
    this.name = name
    this.pool = pool
  }

  /** Runs `work` in a transaction. `begin` may add an isolation level or SET LOCAL statements. */
  async transaction<Result>(
    work: (transaction: Transaction<Schema>) => Promise<Result>,
    begin = 'BEGIN',
    { onHistory = false } = {},
  ): Promise<Result> {
    const client = await this.pool.connect()
    try {
      if (!onHistory) await client.query(begin)
      const isSharded = onHistory && (await beginOnHistory(this.pool, client, begin))
      const result = await work(new Transaction<Schema>(client as pg.PoolClient & Connection, begin, isSharded))
      await commit(client)
      client.release()
      return result
    } catch (error) {
      // Closing the connection rolls back whatever state it is in, a broken COPY included.
      client.release(true)
      throw error
    }
  }

  async close(): Promise<void> {
    await this.pool.end()
  }
}

async function commit(client: pg.ClientBase): Promise<void> {
  const { command } = await client.query('COMMIT')
  if (command !== 'COMMIT') throw new Error('a statement failed inside the transaction, so it was rolled back')
}

/** pg lets the URL's parameters overrule its options. */
function withoutApplicationName(url: string): string {
  return url.replace(/([?&])application_name=[^&]*&?/, '$1')
}
