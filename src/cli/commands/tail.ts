import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { isName } from '../../antelope/name.js'
import { type FeedRequest, readFeed } from '../../feed/feed.js'
import { rowJson, wholeBlocks } from '../../feed/whole-blocks.js'
import { UsageError } from '../../runtime/errors.js'
import { printable } from '../../runtime/redact.js'
import { ReadPool } from '../../store/read-pool.js'
import type { ActionRow } from '../../store/relations.js'
import type { Context } from '../context.js'

interface Options {
  contract?: string[]
  action?: string[]
  account?: string[]
  from?: number
  irreversible?: boolean
  json?: boolean
  cursorFile?: string
}

export async function tail(
  context: Context,
  { contract, action, account, from, irreversible = false, json, cursorFile }: Options,
): Promise<void> {
  const bad = [contract ?? [], action ?? [], account ?? []].flat().find((name) => !isName(name))
  if (bad) throw new UsageError(`${JSON.stringify(bad)} is not a name: use up to 12 of a-z, 1-5 and dots`)
  const { url } = await context.database()
  const chain = await context.storedChainName()
  const pool = new ReadPool({ url, connections: 1, statementTimeoutMs: 60_000, log: context.log })
  context.shutdown.defer(() => pool.close())
  const after = cursorFile && existsSync(cursorFile) ? readFileSync(cursorFile, 'utf8').trim() : ''
  const start: FeedRequest<unknown>['start'] = after ? { after } : from === undefined ? 'head' : { block: from }
  const among = (wanted: string[] | undefined, ...names: string[]): boolean =>
    wanted?.some((name) => names.includes(name)) ?? true
  const matches = (row: ActionRow): boolean =>
    among(contract, row.contract) &&
    among(action, row.action) &&
    among(account, row.contract, row.receiver, ...row.notified, ...row.authorization.map(({ actor }) => actor))
  const line = (row: ActionRow): string =>
    json
      ? rowJson(row, { type: 'action' })
      : `${row.timestamp.toISOString()} ${row.block_num} ${row.contract}::${row.action} ${row.decode_error ?? JSON.stringify(row.data)}`

  const source = { pool, changes: await context.changes(), chain }
  for await (const { type, block_num, block_id, cursor, content } of readFeed(
    source,
    { start, irreversibleOnly: irreversible, content: wholeBlocks(chain, contract) },
    context.signal,
  )) {
    const undo = json ? JSON.stringify({ type, block_num, block_id }) : `undo: all after block ${block_num} was dropped`
    const lines = type === 'undo' ? [undo] : (content?.actions.filter(matches).map(line) ?? [])
    // The cursor moves only once the lines are out. In JSON, what `printable` spells out reads back the same.
    await new Promise((resolve) => process.stdout.write(lines.map((text) => `${printable(text)}\n`).join(''), resolve))
    if (!cursorFile) continue
    writeFileSync(`${cursorFile}.new`, `${cursor}\n`)
    renameSync(`${cursorFile}.new`, cursorFile)
  }
}
