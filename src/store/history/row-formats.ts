import type { Decoder } from '../../antelope/contract-abi.js'
import type { Int64 } from '../../antelope/integers.js'
import type { Notification, ScannedAction, ScannedRow, ScannedTransaction } from '../../antelope/ship/protocol.js'
import type { CopyWriter } from '../../postgres/copy-writer.js'
import type { Labeller } from '../../whitelist/primary-key.js'

/** A table, with its columns in the order in which the functions below write them. */
export interface CopyTarget {
  table: string
  columns: string
  key: string
}

export interface BlockRecord {
  num: number
  id: string
  previous: string | undefined
  timestampMs: number
  producer: string
  irreversible: boolean
}

/** How to store some contract data. */
export interface Decoding {
  decode: Decoder
  /** The ABI may be the wrong one, so the bytes are kept in any case. */
  keepRaw: boolean
}

export const BLOCKS: CopyTarget = {
  table: 'public.blocks',
  columns: 'chain, block_num, block_id, previous, "timestamp", producer, irreversible',
  key: 'block_num, chain',
}

export function writeBlock(out: CopyWriter, chain: string, block: BlockRecord): void {
  out.row(7)
  out.name(chain)
  out.integer(block.num)
  out.name(block.id)
  block.previous ? out.name(block.previous) : out.null()
  out.timestamp(block.timestampMs)
  out.name(block.producer)
  out.boolean(block.irreversible)
}

export const TRANSACTIONS: CopyTarget = {
  table: 'public.transactions',
  columns: 'chain, transaction_id, block_num, cpu_usage_us, net_usage_words, net_usage',
  key: 'transaction_id, block_num, chain',
}

export function writeTransaction(out: CopyWriter, chain: string, block: number, transaction: ScannedTransaction): void {
  out.row(6)
  out.name(chain)
  out.name(transaction.id)
  out.integer(block)
  out.integer(transaction.cpuUsageUs)
  out.integer(transaction.netUsageWords)
  out.integer(transaction.netUsage)
}

export const ACCOUNT_BLOCKS: CopyTarget = {
  table: 'internal.account_blocks',
  columns: 'chain, account, block_num, sequences, name_bits',
  key: 'account, block_num, chain',
}

/** An account's actions in one block. */
export interface AccountRecord {
  sequences: Int64[]
  nameBits: number
}

export function writeAccountBlock(
  out: CopyWriter,
  chain: string,
  block: number,
  account: string,
  { sequences, nameBits }: AccountRecord,
): void {
  out.row(5)
  out.name(chain)
  out.name(account)
  out.integer(block)
  out.bigints(sequences)
  out.integer(nameBits)
}

export const ACTIONS: CopyTarget = {
  table: 'internal.actions',
  columns: `chain, global_sequence, parent, "timestamp", block_num, action_ordinal, transaction_id, contract, action,
    receiver, "authorization", notified_list, context_free, console, act_digest, recv_sequence, auth_sequence,
    code_sequence, abi_sequence, account_ram_deltas, account_disk_deltas, return_value, creator_action_ordinal,
    notifications, notification_details, data, raw, decode_error`,
  key: 'global_sequence, block_num, chain',
}

export interface ActionRecord {
  block: BlockRecord
  transaction: ScannedTransaction
  action: ScannedAction
  traces: Buffer
  decoding: Decoding
  decodeResult: Decoder
  omitsReceipts: boolean
}

/** Returns whether the data could be decoded. */
export function writeAction(out: CopyWriter, chain: string, record: ActionRecord): boolean {
  const { block, action, traces } = record
  out.row(28)
  out.name(chain)
  out.bigint(action.globalSequence)
  out.bigint(action.parent)
  out.timestamp(block.timestampMs)
  out.integer(block.num)
  out.integer(action.ordinal)
  out.bytea(traces, record.transaction.idStart, record.transaction.idStart + 32)
  out.name(action.contract)
  out.name(action.action)
  action.receiver === action.contract ? out.null() : out.name(action.receiver)
  writeList(out, action.authorization, writeLevel)
  action.notified.length > 0 ? writeList(out, action.notified, writeName) : out.null()
  out.boolean(action.contextFree)
  out.text(action.console)
  record.omitsReceipts ? writeNoReceipt(out) : writeReceipt(out, action, traces)
  action.ramDeltas.length > 0 ? writeAccountDeltas(out, action.ramDeltas) : out.null()
  action.diskDeltas ? writeAccountDeltas(out, action.diskDeltas) : out.null()
  writeReturnValue(out, record)
  out.integer(action.creatorOrdinal)
  writeNotifications(out, record)
  return writePayload(out, record.decoding, traces, action.dataStart, action.dataEnd) !== undefined
}

export const BASE_ROWS: CopyTarget = {
  table: 'internal.base_rows',
  columns: 'chain, contract, "table", scope, row_key, payer, block_num, data, raw, decode_error, primary_key',
  key: 'contract, "table", scope, row_key, chain',
}

export const TABLE_DELTAS: CopyTarget = {
  table: 'public.table_deltas',
  columns: `${BASE_ROWS.columns}, present`,
  key: 'contract, "table", scope, row_key, block_num, chain',
}

export interface RowRecord {
  block: number
  row: ScannedRow
  bytes: Buffer
  decoding: Decoding
  label: Labeller | undefined
}

/** Returns whether the data could be decoded. */
export function writeDelta(out: CopyWriter, chain: string, record: RowRecord): boolean {
  out.row(12)
  const decoded = writeRowColumns(out, chain, record)
  out.boolean(record.row.present)
  return decoded
}

export function writeBaseRow(out: CopyWriter, chain: string, record: RowRecord): void {
  out.row(11)
  writeRowColumns(out, chain, record)
}

function writeRowColumns(out: CopyWriter, chain: string, { block, row, bytes, decoding, label }: RowRecord): boolean {
  out.name(chain)
  out.name(row.contract)
  out.name(row.table)
  out.name(row.scope)
  out.uint64(row.key)
  out.name(row.payer)
  out.integer(block)
  const json = writePayload(out, decoding, bytes, row.start, row.end)
  if (label && json) out.text(label(JSON.parse(out.bytes.toString('utf8', json.start, json.end)), row.key))
  else out.name(row.key.toString())
  return json !== undefined
}

/** Writes data, raw and decode_error. Returns where the JSON stands, if the bytes could be decoded. */
function writePayload(
  out: CopyWriter,
  { decode, keepRaw }: Decoding,
  bytes: Buffer,
  start: number,
  end: number,
): { start: number; end: number } | undefined {
  const field = out.beginJsonb()
  const outcome = decode(bytes, start, end, out)
  const failed = typeof outcome === 'object'
  if (failed) out.ascii('{}')
  out.endField(field)
  const json = { start: field + 1, end: out.length }
  outcome === 'exact' && !keepRaw ? out.null() : out.bytea(bytes, start, end)
  failed ? out.text(outcome.error) : out.null()
  return failed ? undefined : json
}

function writeReturnValue(out: CopyWriter, { action, traces, decodeResult }: ActionRecord): void {
  const { returnStart, returnEnd } = action
  if (returnStart === returnEnd) {
    out.null()
    return
  }
  const field = out.beginJsonb()
  decodeResult(traces, returnStart, returnEnd, out)
  out.endField(field)
}

/** A text field of items with commas between them. */
function writeList<Item>(out: CopyWriter, items: Item[], write: (out: CopyWriter, item: Item) => void): void {
  const field = out.beginField()
  for (let index = 0; index < items.length; index++) {
    if (index > 0) out.ascii(',')
    write(out, items[index] as Item)
  }
  out.endField(field)
}

function writeName(out: CopyWriter, name: string): void {
  out.ascii(name)
}

function writeLevel(out: CopyWriter, { actor, permission }: ScannedAction['authorization'][number]): void {
  out.ascii(actor)
  out.ascii('@')
  out.ascii(permission)
}

function writeOrdinal(out: CopyWriter, { ordinal }: Notification): void {
  out.decimal(ordinal)
}

function writeOrdinalAndSequence(out: CopyWriter, { ordinal, recvSequence }: Notification): void {
  out.decimal(ordinal)
  out.ascii('=')
  out.decimal(recvSequence)
}

function writeReceipt(out: CopyWriter, action: ScannedAction, traces: Buffer): void {
  out.bytea(traces, action.digestStart, action.digestStart + 32)
  out.bigint(action.recvSequence)
  const field = out.beginField()
  const { authSequence, authorization } = action
  const isOfFirstActor = authSequence.length === 1 && authSequence[0]?.account === authorization[0]?.actor
  authSequence.forEach(({ account, sequence }, index) => {
    if (!isOfFirstActor) out.ascii(`${index > 0 ? ',' : ''}${account}=`)
    out.decimal(sequence)
  })
  out.endField(field)
  out.integer(action.codeSequence)
  out.integer(action.abiSequence)
}

function writeNoReceipt(out: CopyWriter): void {
  for (let column = 0; column < 5; column++) out.null()
}

/** Writes notifications and notification_details. */
function writeNotifications(out: CopyWriter, { action: { notifications }, omitsReceipts }: ActionRecord): void {
  if (notifications.length === 0) out.null()
  else writeList(out, notifications, omitsReceipts ? writeOrdinal : writeOrdinalAndSequence)
  let json = ''
  for (const { ordinal, details } of notifications)
    if (details) json += `${json && ','}"${ordinal}":${JSON.stringify(details)}`
  if (json) {
    const field = out.beginJsonb()
    out.utf8(`{${json}}`)
    out.endField(field)
  } else {
    out.null()
  }
}

function writeAccountDeltas(out: CopyWriter, deltas: ScannedAction['ramDeltas']): void {
  out.jsonb(`[${deltas.map(({ account, delta }) => `{"account":"${account}","delta":"${delta}"}`).join()}]`)
}
