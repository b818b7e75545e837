// A plugin awaits one small write after another, and each costs far more in parsing and planning than in writing. So a
// statement that keeps coming is prepared.
//
// What must stay true: a prepared statement keeps the types of its parameters, and would round values to those of a
// column that has been widened. So it lasts only while its tables are locked and unaltered.

import type pg from 'pg'
import type { Connection } from './connection.js'

const USES_BEFORE_PREPARING = 4
const MOST_PREPARED = 200
const MOST_COUNTED = 1000
const LONGEST_TEXT = 4000
const ALTERS_NOTHING = ['SELECT', 'INSERT', 'UPDATE', 'DELETE', 'MERGE', 'SAVEPOINT', 'RELEASE']

/** For one transaction. Behind a pooler it only passes statements on. */
export class RepeatedStatements {
  private readonly names = new Map<string, string>()
  private readonly uses = new Map<string, number>()

  constructor(private readonly connection: Connection) {}

  async run(text: string, values: unknown[]): Promise<pg.QueryResult> {
    const name = values.length > 0 && this.connection.isDirect ? this.nameOf(text) : undefined
    const answer = await this.connection.query({ name, text, values })
    // The COMMIT is among these.
    if (!ALTERS_NOTHING.includes(answer.command)) await this.forget()
    return answer
  }

  private nameOf(text: string): string | undefined {
    const { names, uses } = this
    if (text.length > LONGEST_TEXT) return undefined
    const found = names.get(text)
    if (found || names.size === MOST_PREPARED) return found
    if (uses.size === MOST_COUNTED) uses.clear()
    const count = (uses.get(text) ?? 0) + 1
    uses.set(text, count)
    if (count >= USES_BEFORE_PREPARING) names.set(text, `repeated ${names.size}`)
    return names.get(text)
  }

  private async forget(): Promise<void> {
    // The driver has no way of its own to drop a statement.
    const { parsedStatements } = this.connection.connection as unknown as { parsedStatements: Record<string, string> }
    const parsed = [...this.names.values()].filter((name) => name in parsedStatements)
    this.names.clear()
    this.uses.clear()
    for (const name of parsed) delete parsedStatements[name]
    if (parsed.length > 0) await this.connection.query(parsed.map((name) => `DEALLOCATE "${name}"`).join('; '))
  }
}
