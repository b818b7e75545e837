import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { isName } from '../../antelope/name.js'
import { type FeedEvent, type FeedRequest, readFeed } from '../../feed/feed.js'
import { rowJson } from '../../feed/whole-blocks.js'
import { ReadPool } from '../../postgres/read-pool.js'
import { messageWithAdvice } from '../../runtime/advice.js'
import { messageOf, UsageError } from '../../runtime/errors.js'
import { printable } from '../../runtime/redact.js'
import { readWhitelist } from '../../store/catalog/whitelist.js'
import type { ActionFilter } from '../../store/feed/action-matches.js'
import { readCursor } from '../../store/feed/cursor.js'
import type { ActionRow } from '../../store/relations.js'
import type { Entry } from '../../whitelist/manifest.js'
import { mayStoreAction } from '../../whitelist/selection.js'
import type { Context } from '../context.js'
import { matchingActions } from '../matching-actions.js'

interface Options extends ActionFilter {
  from?: number
  irreversible?: boolean
  json?: boolean
  cursorFile?: string
}

export async function tail(
  context: Context,
  { from, irreversible = false, json, cursorFile, ...filter }: Options,
): Promise<void> {
  const bad = [filter.contract ?? [], filter.action ?? [], filter.account ?? []].flat().find((name) => !isName(name))
  if (bad !== undefined) throw new UsageError(`${JSON.stringify(bad)} is not a name: use up to 12 of a-z, 1-5 and dots`)
  const database = await context.database()
  const [{ url }, chain] = [database, await context.storedChainName()]
  for (const flag of unlistedFilters((await readWhitelist(database, chain)).entries, filter))
    context.log.warn(
      `${flag} will print nothing, since no such action is whitelisted on ${chain}: add it to a manifest`,
    )
  const pool = new ReadPool({ url, connections: 1, statementTimeoutMs: 60_000, log: context.log })
  context.shutdown.defer(() => pool.close())
  const after = cursorFile && loadCursor(cursorFile, chain)
  const request: FeedRequest<ActionRow[]> = {
    start: after ? { after } : from === undefined ? 'head' : { block: from },
    irreversibleOnly: irreversible,
    content: matchingActions(chain, filter),
    marksStart: true,
    onFailure: (error) => context.log.warn(`the feed cannot be read, and is tried again: ${messageWithAdvice(error)}`),
  }
  for await (const event of readFeed({ pool, changes: await context.changes(), chain }, request, context.signal)) {
    // In JSON, what `printable` escapes reads back the same.
    const text = (json ? jsonLines : plainLines)(event).map((line) => `${printable(line)}\n`)
    const failure = await new Promise((resolve) => process.stdout.write(text.join(''), resolve))
    if (failure) return
    if (cursorFile) saveCursor(cursorFile, event.cursor)
  }
}

/** The flags that no stored action can match. */
function unlistedFilters(entries: Entry[], { contract: contracts, action: actions }: ActionFilter): string[] {
  const isListed = (contract?: string, action?: string): boolean =>
    entries.some((entry) => mayStoreAction(entry, contract, action))
  return [
    ...(contracts ?? []).filter((contract) => !isListed(contract)).map((contract) => `--contract ${contract}`),
    ...(actions ?? [])
      .filter((action) => !(contracts ?? [undefined]).some((contract) => isListed(contract, action)))
      .map((action) => `--action ${action}`),
  ]
}

function plainLines({ type, block_num, content = [] }: FeedEvent<ActionRow[]>): string[] {
  if (type === 'undo') return [`undo: all after block ${block_num} was dropped`]
  return content.map(({ timestamp, contract, action, data, decode_error }) => {
    const told = decode_error === null ? JSON.stringify(data) : `(not decoded: ${decode_error})`
    return `${timestamp.toISOString()} ${block_num} ${contract}::${action} ${told}`
  })
}

function jsonLines({ type, block_num, block_id, content = [] }: FeedEvent<ActionRow[]>): string[] {
  if (type === 'undo') return [JSON.stringify({ type, block_num, block_id })]
  return content.map((row) => rowJson(row, { type: 'action' }))
}

/** '' if there is none yet. */
function loadCursor(file: string, chain: string): string {
  try {
    const cursor = existsSync(file) ? readFileSync(file, 'utf8').trim() : ''
    if (cursor) readCursor(chain, cursor)
    return cursor
  } catch (error) {
    throw new UsageError(`--cursor-file ${file}: ${messageOf(error)}`)
  }
}

/** A kill leaves the old cursor or the new, never a part of one. */
function saveCursor(file: string, cursor: string): void {
  try {
    writeFileSync(`${file}.new`, `${cursor}\n`)
    renameSync(`${file}.new`, file)
  } catch (error) {
    throw new UsageError(`--cursor-file ${file} cannot be written: ${messageOf(error)}`)
  }
}
