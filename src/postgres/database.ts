import { randomBytes } from 'node:crypto'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { Kysely, PostgresDialect, type PostgresPool, type PostgresPoolClient, type RawBuilder } from 'kysely'
import type pg from 'pg'
import { from as copyFrom } from 'pg-copy-streams'
import { openPool, type PoolOptions } from './pools.js'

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

export class Transaction<Schema> extends Session<Schema> {
  constructor(private readonly client: pg.PoolClient) {
    const borrowed = { query: client.query.bind(client), release: () => {} } as PostgresPoolClient
    super({ connect: async () => borrowed, end: async () => {} })
  }

  /** Streams data in Postgres's binary COPY format into `target`, a table with its column list. */
  async copy(target: string, chunks: Iterable<Buffer>): Promise<void> {
    const source = Readable.from(chunks, { highWaterMark: 1 })
    await pipeline(source, this.client.query(copyFrom(`COPY ${target} FROM STDIN (FORMAT binary)`)))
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
  ): Promise<Result> {
    const client = await this.pool.connect()
    try {
      await client.query(begin)
      const result = await work(new Transaction<Schema>(client))
      const { command } = await client.query('COMMIT')
      if (command !== 'COMMIT') throw new Error('a statement failed inside the transaction, so it was rolled back')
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

/** pg lets the URL's parameters overrule its options. */
function withoutApplicationName(url: string): string {
  return url.replace(/([?&])application_name=[^&]*&?/, '$1')
}
