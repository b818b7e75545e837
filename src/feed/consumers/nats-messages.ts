import { createHash } from 'node:crypto'
import type { BlockContent } from '../../store/feed/block-content.js'
import type { Payload } from '../../store/relations.js'
import type { FeedEvent } from '../feed.js'
import { rowJson } from '../whole-blocks.js'

export interface Message {
  subject: string
  /** The same in a retry, and at no other time. */
  id: string
  body: string
  /** What to send in its place if it is too large, the fullest first. */
  shorterBodies(): string[]
}

/** The columns that a contract fills. They stay in Postgres. */
const UNBOUNDED = ['data', 'raw', 'console', 'return_value', 'primary_key']
/** Enough to find the row in Postgres. */
const IDENTITY = ['chain', 'global_sequence', 'contract', 'action', 'table', 'scope', 'row_key', 'present']

const token = (name: string): string => name.replaceAll('.', '_') || '_'

/**
 * What the ids of an event's messages begin with. The serial tells a retry from a block that was dropped and has come
 * back. It is hashed to be short, since a stream counts it in the size of each message.
 */
export function eventId(run: string | null, serial: number, cursor: string): string {
  if (run === null) return `${serial}:${cursor}`
  return createHash('sha256').update(`${run}:${serial}:${cursor}`).digest().toString('base64url', 0, 15)
}

export function messagesOf(chain: string, event: FeedEvent<BlockContent>, idPrefix: string): Message[] {
  const { type, content, cursor, ...position } = event
  const ofRow = (row: Payload, subject: string, id: string): Message => ({
    subject: `${chain}.${subject}`,
    id: `${idPrefix}:${id}`,
    body: rowJson(row, position),
    shorterBodies: () => shorterBodies(row, position),
  })
  if (type === 'undo') {
    const body = JSON.stringify({ chain, ...position })
    return [{ subject: `${chain}.undo`, id: `${idPrefix}:undo`, body, shorterBodies: () => [] }]
  }
  return [
    ...(content?.actions ?? []).map((row) =>
      ofRow(row, `action.${token(row.contract)}.${token(row.action)}`, row.global_sequence),
    ),
    ...(content?.table_deltas ?? []).map((row) =>
      ofRow(
        row,
        `delta.${token(row.contract)}.${token(row.table)}`,
        [row.contract, row.table, row.scope, row.row_key].join('/'),
      ),
    ),
  ]
}

function shorterBodies(row: Payload, position: object): string[] {
  const columns = Object.entries(row)
  return [
    columns.map(([column, value]) => [column, UNBOUNDED.includes(column) ? null : value]),
    columns.filter(([column]) => IDENTITY.includes(column)),
  ].map((kept) => JSON.stringify({ ...position, ...Object.fromEntries(kept), too_large: true }))
}
