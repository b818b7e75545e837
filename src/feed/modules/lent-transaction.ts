import { type DatabaseConnection, DefaultQueryExecutor, PostgresDialect, Transaction } from 'kysely'

/** A transaction uses its dialect only to introspect, and its driver not at all. */
const dialect = new PostgresDialect({ pool: () => Promise.reject(new Error('a transaction opens no connection')) })
const UNUSED = { config: { dialect }, dialect, driver: dialect.createDriver() }

/**
 * A transaction for the length of one call. The connection under it goes on to other blocks and other transactions,
 * where a query that nobody waited for must not land.
 */
export class LentTransaction {
  readonly db: Transaction<unknown>
  private isReturned = false
  private lastQuery: Promise<unknown> | undefined

  /** `refuse` makes the error of a query that comes too late. */
  constructor(transaction: Transaction<unknown>, refuse: () => Error) {
    const executor = transaction.getExecutor()
    const provideConnection = <Result>(query: (connection: DatabaseConnection) => Promise<Result>): Promise<Result> => {
      if (this.isReturned) return Promise.reject(refuse())
      const result = executor.provideConnection(query)
      this.lastQuery = Promise.allSettled([this.lastQuery, result]).then(() => {})
      return result
    }
    const lent = new DefaultQueryExecutor(executor, executor.adapter, { provideConnection }, [...executor.plugins])
    this.db = new Transaction({ ...UNUSED, executor: lent })
  }

  /** Refuses all further queries, and waits for those that have been begun. */
  async takeBack(): Promise<void> {
    this.isReturned = true
    await this.lastQuery
  }
}
