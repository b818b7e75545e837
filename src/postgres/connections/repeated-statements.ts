// A plugin awaits one small write after another, and each costs far more in parsing, planning and waiting than in
// writing. So a statement that keeps coming is prepared. And an INSERT whose answer is certain, since it returns
// nothing and writes each of its VALUES, is answered at once and sent along with the next ones.
//
// What must stay true: Postgres runs all statements in their order, and the transaction cannot go on to commit unless
// each answer that was given early has proved right. A prepared statement keeps the types of its parameters, and would
// round values to those of a column that has been widened. So it lasts only while its tables are locked and unaltered.

import type pg from 'pg'
import type { Connection } from './connection.js'

interface Prepared {
  name: string
  /** Its answer, once it has had one that is certain to come again. Null if none is. */
  answer?: Answer | null
}

type Answer = Pick<pg.QueryResult, 'command' | 'rowCount' | 'rows'>

const USES_BEFORE_PREPARING = 4
const MOST_PREPARED = 200
const MOST_COUNTED = 1000
const LONGEST_TEXT = 4000
const ALTERS_NOTHING = ['SELECT', 'INSERT', 'UPDATE', 'DELETE', 'MERGE', 'SAVEPOINT', 'RELEASE']
const [SENT_TOGETHER, MOST_UNANSWERED] = [16, 256]

/** Whether the table keeps each row that it is given: no rule or trigger can drop one. */
const KEEPS_ROWS = `SELECT FROM pg_class c WHERE oid = format('%I.%I', $1::text, $2::text)::regclass
  AND relkind IN ('r', 'p') AND NOT relhasrules AND NOT EXISTS (
    SELECT FROM pg_trigger
    WHERE tgtype & 3 = 3 AND tgrelid IN (SELECT c.oid UNION SELECT relid FROM pg_partition_tree(c.oid)))`

/** For one transaction, on a connection that is pipelining. Behind a pooler it only passes statements on. */
export class RepeatedStatements {
  private readonly prepared = new Map<string, Prepared>()
  private readonly uses = new Map<string, number>()
  private unanswered: Promise<unknown>[] = []
  private unsent = 0
  private flushing: NodeJS.Immediate | undefined
  private failure: { error: unknown } | undefined
  /** After a savepoint, the caller may be waiting to catch an error. */
  private hasSavepoint = false

  constructor(private readonly connection: Connection) {}

  async run(text: string, values: unknown[]): Promise<Answer> {
    const statement = values.length > 0 && this.connection.isDirect ? this.prepare(text) : undefined
    const query = { name: statement?.name, text, values }
    if (statement?.answer && !this.hasSavepoint && this.unanswered.length < MOST_UNANSWERED) {
      this.sendAhead(query)
      return { ...statement.answer, rows: [] }
    }
    this.hasSavepoint ||= /\bsavepoint\b/i.test(text)
    await this.settle()
    const answer = await this.connection.query(query)
    // The COMMIT is among these.
    if (!ALTERS_NOTHING.includes(answer.command)) await this.forget()
    else if (statement && statement.answer === undefined)
      statement.answer = (await this.isCertain(text, values)) ? answer : null
    return answer
  }

  /** Waits for the statements that were answered early, and throws the first failure among them. */
  async settle(): Promise<void> {
    this.flush()
    await Promise.all(this.unanswered.splice(0))
    if (this.failure) throw this.failure.error
  }

  private async isCertain(text: string, values: unknown[]): Promise<boolean> {
    if (!/^\s*insert\b/i.test(text) || /\b(returning|select|where|nothing|table)\b/i.test(text)) return false
    const explained = await this.connection.query(`EXPLAIN (VERBOSE, FORMAT JSON) ${text}`, values)
    const plan = explained.rows[0]['QUERY PLAN'][0]?.Plan
    // A function such as unnest makes any number of rows, also within VALUES.
    if (!plan?.Schema || /"(ProjectSet|Function Scan)"/.test(JSON.stringify(plan))) return false
    return (await this.connection.query(KEEPS_ROWS, [plan.Schema, plan['Relation Name']])).rowCount === 1
  }

  private sendAhead(query: pg.QueryConfig): void {
    if (this.unsent++ === 0) this.connection.connection.stream.cork()
    // The caller may go on to wait for something else.
    this.flushing ??= setImmediate(() => this.flush())
    const note = (error: unknown): void => {
      this.failure ??= { error }
    }
    this.unanswered.push(this.connection.query(query).catch(note))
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
    if (count >= USES_BEFORE_PREPARING) prepared.set(text, { name: `repeated ${prepared.size}` })
    return prepared.get(text)
  }

  private async forget(): Promise<void> {
    // The driver has no way of its own to drop a statement.
    const { parsedStatements } = this.connection.connection as unknown as { parsedStatements: Record<string, string> }
    const names = [...this.prepared.values()].map(({ name }) => name).filter((name) => name in parsedStatements)
    this.prepared.clear()
    this.uses.clear()
    for (const name of names) delete parsedStatements[name]
    if (names.length > 0) await this.connection.query(names.map((name) => `DEALLOCATE "${name}"`).join('; '))
  }
}
