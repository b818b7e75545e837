import { type DatabaseConnection, DefaultQueryExecutor, PostgresDialect, Transaction } from 'kysely'

/** A transaction uses its dialect only to introspect, and its driver not at all. */
const dialect = new PostgresDialect({ pool: () => Promise.reject(new Error('a transaction opens no connection')) })
const UNUSED = { config: { dialect }, dialect, driver: dialect.createDriver() }

export type Query<Result> = (connection: DatabaseConnection) => Promise<Result>
export type RunQuery = <Result>(query: Query<Result>) => Promise<Result>

/**
 * A transaction for the length of one call. The connection under it goes on to other blocks and other transactions,
 * so a query that comes later must not simply be sent there.
 */
export class LentTransaction {
  readonly db: Transaction<unknown>
  state: 'open' | 'returned' | 'failed' = 'open'
  private readonly running = new Set<Promise<unknown>>()

  /** `runLate` gets the queries that are made with `db` after the call. */
  constructor(
    private readonly transaction: Transaction<unknown>,
    runLate: RunQuery,
  ) {
    const executor = transaction.getExecutor()
    const provideConnection: RunQuery = (query) => (this.state === 'open' ? this.run(query) : runLate(query))
    const lent = new DefaultQueryExecutor(executor, executor.adapter, { provideConnection }, [...executor.plugins])
    this.db = new Transaction({ ...UNUSED, executor: lent })
  }

  run<Result>(query: Query<Result>): Promise<Result> {
    const result = this.transaction.getExecutor().provideConnection(query)
    const forget = (): boolean => this.running.delete(result)
    this.running.add(result)
    result.then(forget, forget)
    return result
  }

  /** Waits for the queries that have been begun. */
  async takeBack(outcome: 'returned' | 'failed'): Promise<void> {
    this.state = outcome
    await Promise.allSettled(this.running)
  }
}
