import type pg from 'pg'
import type { Connection } from './connection.js'

const USES_BEFORE_PREPARING = 4
const MOST_PREPARED = 200
const MOST_COUNTED = 1000
const LONGEST_TEXT = 4000

const known = new WeakMap<pg.ClientBase, { names: Map<string, string>; uses: Map<string, number> }>()

/**
 * The name under which to prepare a statement, once a connection has run it several times. Parsing and planning are
 * most of what a small write costs. Behind a pooler nothing is prepared.
 */
export function preparedName(client: pg.ClientBase, text: string): string | undefined {
  if (!(client as Connection).isDirect || text.length > LONGEST_TEXT) return undefined
  if (!known.has(client)) known.set(client, { names: new Map(), uses: new Map() })
  const { names, uses } = known.get(client) as NonNullable<ReturnType<typeof known.get>>
  if (names.has(text) || names.size === MOST_PREPARED) return names.get(text)
  if (uses.size === MOST_COUNTED) uses.clear()
  const count = (uses.get(text) ?? 0) + 1
  uses.set(text, count)
  if (count >= USES_BEFORE_PREPARING) names.set(text, `repeated ${names.size}`)
  return names.get(text)
}
