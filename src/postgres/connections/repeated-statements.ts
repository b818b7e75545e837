// A plugin awaits one small write after another, and each costs far more in parsing, planning and waiting than in
// writing. So a statement that keeps coming is prepared. And an INSERT whose answer is certain, since it returns
// nothing and writes each of its VALUES, is answered at once and sent along with the next ones.
//
// What must stay true: Postgres runs all statements in their order, and the transaction cannot go on to commit unless
// each answer that was given early has proved right.

import type pg from 'pg'
import type { Connection } from './connection.js'

interface Prepared {
  name: string
  isCertain: boolean
  /** Its answer, once it has had one that is certain to come again. */
  answer?: Answer
}

type Answer = Pick<pg.QueryResult, 'command' | 'rowCount' | 'rows'>

const USES_BEFORE_PREPARING = 4
const MOST_PREPARED = 200
const MOST_COUNTED = 1000
const LONGEST_TEXT = 4000
const [SENT_TOGETHER, MOST_UNANSWERED] = [16, 256]

const misjudged = new Set<string>()

const isCertain = (text: string): boolean =>
  !misjudged.has(text) &&
  /^\s*insert\b/i.test(text) &&
  !/\b(returning|select|where|nothing|table)\b/i.test(text.replace(/"[^"]*"/g, ''))

const known = new WeakMap<Connection, { prepared: Map<string, Prepared>; uses: Map<string, number> }>()

/** For one transaction, on a connection that is pipelining. Behind a pooler it only passes statements on. */
export class RepeatedStatements {
  private readonly prepared: Map<string, Prepared>
  private readonly uses: Map<string, number>
  private unanswered: Promise<void>[] = []
  private unsent = 0
  private flushing: NodeJS.Immediate | undefined
  private failure: { error: unknown } | undefined
  /** After a savepoint, the caller may be waiting to catch an error. */
  private hasSavepoint = false

  constructor(private readonly connection: Connection) {
    const before = known.get(connection) ?? { prepared: new Map(), uses: new Map() }
    known.set(connection, before)
    this.prepared = before.prepared
    this.uses = before.uses
  }

  async run(text: string, values: unknown[]): Promise<Answer> {
    const statement = values.length > 0 && this.connection.isDirect ? this.prepare(text) : undefined
    const query = { name: statement?.name, text, values }
    if (statement?.answer && !this.hasSavepoint && this.unanswered.length < MOST_UNANSWERED) {
      this.sendAhead(query, statement)
      return { ...statement.answer, rows: [] }
    }
    this.hasSavepoint ||= /\bsavepoint\b/i.test(text)
    await this.settle()
    const answer = await this.connection.query(query)
    if (statement?.isCertain) statement.answer = answer
    return answer
  }

  /** Waits for the statements that were answered early, and throws the first failure among them. */
  async settle(): Promise<void> {
    this.flush()
    await Promise.all(this.unanswered.splice(0))
    if (this.failure) throw this.failure.error
  }

  private sendAhead(query: pg.QueryConfig, { answer }: Prepared): void {
    if (this.unsent++ === 0) this.connection.connection.stream.cork()
    // The caller may go on to wait for something else.
    this.flushing ??= setImmediate(() => this.flush())
    const check = ({ rowCount }: pg.QueryResult): void => {
      if (rowCount === answer?.rowCount) return
      if (misjudged.size < MOST_COUNTED) misjudged.add(query.text)
      throw new Error('a trigger or a rule has changed how many rows are inserted')
    }
    const note = (error: unknown): void => {
      this.failure ??= { error }
    }
    this.unanswered.push(this.connection.query(query).then(check).catch(note))
    if (this.unsent === SENT_TOGETHER) this.flush()
  }

  private flush(): void {
    if (this.unsent > 0) this.connection.connection.stream.uncork()
    this.unsent = 0
    clearImmediate(this.flushing)
    this.flushing = undefined
  }

  private prepare(text: string): Prepared | undefined {
    const { prepared, uses } = this
    if (text.length > LONGEST_TEXT) return undefined
    const found = prepared.get(text)
    if (found || prepared.size === MOST_PREPARED) return found
    if (uses.size === MOST_COUNTED) uses.clear()
    const count = (uses.get(text) ?? 0) + 1
    uses.set(text, count)
    if (count >= USES_BEFORE_PREPARING)
      prepared.set(text, { name: `repeated ${prepared.size}`, isCertain: isCertain(text) })
    return prepared.get(text)
  }
}
