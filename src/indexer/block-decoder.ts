import { type ContractAbi, decodeToValue } from '../antelope/contract-abi.js'
import { NameSet } from '../antelope/name.js'
import type {
  AbiChange,
  ScannedAction,
  ScannedRow,
  ScannedTransaction,
  ShipProtocol,
} from '../antelope/ship/protocol.js'
import type { ShipBlock } from '../node/ship/stream.js'
import { CopyWriter } from '../postgres/copy-writer.js'
import type { Omittable } from '../settings/indexer.js'
import type { Batch, BatchContents } from '../store/commit/batch.js'
import { FROM_DELTA, sameMark } from '../store/history/abi-versions.js'
import { nameBits, RECEIVED_BIT } from '../store/history/name-bits.js'
import {
  type AccountRecord,
  type BlockRecord,
  writeAccountBlock,
  writeAction,
  writeBlock,
  writeDelta,
  writeTransaction,
} from '../store/history/row-formats.js'
import type { Entry } from '../whitelist/manifest.js'
import type { Mapping } from '../whitelist/mapping.js'
import { Matcher } from '../whitelist/matcher.js'
import { type AbiInForce, inForce } from './abi-in-force.js'
import { MappedContracts } from './mapped-contracts.js'

/** Finds a contract's ABI at the start of a block. */
export type AbiLookup = (contract: string, block: number) => Promise<AbiInForce>

/** A block whose envelope is sound, with what it holds of the whitelisted contracts. */
export interface ScannedBlock {
  block: ShipBlock
  transactions: ScannedTransaction[]
  abiChanges: AbiChange[]
  accounts: { contract: string; abi: Buffer }[]
  rows: () => Iterable<ScannedRow>
  /** The contracts whose data is wanted. */
  contracts: Set<string>
}

/** All that a decoder is made from, but for its way to find ABIs. */
export interface DecoderOptions {
  chain: string
  entries: Entry[]
  mappings: Mapping[]
  omit: Omittable[]
}

/** With more ABIs than this in memory, it is time to forget them. */
export const MOST_ABIS = 2000
/** Deltas over this size are not held decoded, but streamed into the database. */
const HUGE_DELTAS = 8 * 2 ** 20
const CHUNK_BYTES = 2 ** 20

/** Turns consecutive blocks into the rows of batches, and follows the ABIs as they change. */
export class BlockDecoder {
  readonly matcher: Matcher
  readonly options: DecoderOptions
  private readonly names: NameSet | undefined
  private readonly mapped: MappedContracts
  private readonly abis = new Map<string, AbiInForce & { setAt: number }>()
  /** The first of the consecutive blocks: a contract that is not in `abis` has had no change since. */
  private start: number | undefined

  constructor(
    private readonly chain: string,
    entries: Entry[],
    mappings: Mapping[],
    private readonly omit: Omittable[],
    private readonly lookUp: AbiLookup,
  ) {
    this.options = { chain, entries, mappings, omit }
    this.matcher = new Matcher(entries)
    this.names = this.matcher.contracts && new NameSet(this.matcher.contracts)
    this.mapped = new MappedContracts(mappings)
  }

  get abiCount(): number {
    return this.abis.size
  }

  /** Undefined if no block has needed it yet. */
  abiInForce(contract: string): AbiInForce | undefined {
    return this.abis.get(contract)
  }

  /** Forgets the ABIs, at a fork or to free memory. All blocks before the next one must be committed. */
  reset(): void {
    this.abis.clear()
    this.start = undefined
  }

  /** Throws if the node's bytes are broken. */
  scan(protocol: ShipProtocol, block: ShipBlock): ScannedBlock {
    const { transactions = [], abiChanges = [] } = block.traces ? protocol.scanTraces(block.traces, this.names) : {}
    const deltas = block.deltas && protocol.scanDeltas(block.deltas, this.names)
    const contracts = new Set<string>()
    const { matcher } = this
    for (const { actions } of transactions) {
      for (const action of actions) {
        if (contracts.has(action.contract)) continue
        // A rule on the data cannot be tried before the ABI is there.
        let asksForData = false
        const matches = matcher.matchesAction(action, block.num, () => {
          asksForData = true
        })
        if (matches || asksForData) contracts.add(action.contract)
      }
    }
    function* wanted(): Generator<ScannedRow> {
      for (const row of deltas?.rows ?? [])
        if (matcher.matchesRow(row.contract, row.table, row.scope, block.num)) yield row
    }
    const held = isHuge(block) ? undefined : [...wanted()]
    const rows = (): Iterable<ScannedRow> => held ?? wanted()
    for (const { contract } of rows()) contracts.add(contract)
    return { block, transactions, abiChanges, accounts: deltas?.abis ?? [], rows, contracts }
  }

  /** Adds a block to the batch. If it throws, the batch is as it was. */
  async decode(scanned: ScannedBlock, batch: Batch): Promise<void> {
    const { num, id, previous, header, traces, deltas, wholeState, nodeIrreversible } = scanned.block
    // Only a block's last ABI is in its deltas, but so are those that no action set.
    const unset = scanned.accounts.filter(
      ({ contract }) => !scanned.abiChanges.some((one) => one.contract === contract),
    )
    const setFromDeltas = (): void => {
      for (const { contract, abi } of unset) this.setAbi({ contract, abi, globalSequence: FROM_DELTA }, num, batch)
    }
    // In a whole state, those stood before the block's actions too.
    await this.learnAbis(scanned, batch, new Set(wholeState ? unset.map(({ contract }) => contract) : []))
    if (wholeState) setFromDeltas()
    const record = id && header && { ...header, num, id, previous, irreversible: num <= nodeIrreversible.num }
    if (record) writeBlock(batch.blocks, this.chain, record)
    if (wholeState) batch.snapshot = deltas ? 'with state' : 'without state'
    batch.omitsReceipts = this.omit.includes('receipts')
    const changes = [...scanned.abiChanges]
    if (record && traces) this.writeActions(scanned.transactions, changes, record, traces, batch)
    for (const change of changes) this.setAbi(change, num, batch)
    if (!wholeState) setFromDeltas()
    this.writeDeltas(scanned, batch)
    batch.last = num
    batch.ids.push(id)
  }

  /** Adds a block that another decoder has decoded, if that one began it with the right ABIs. Returns whether so. */
  adopt({ num, id }: ShipBlock, contents: BatchContents, batch: Batch): boolean {
    for (const [contract, used] of contents.abisRelied) {
      const known = this.abis.get(contract)
      if (!known || !sameMark(known, used)) return false
    }
    this.start ??= num
    for (const contract of contents.abisRelied.keys()) this.relyOn(contract, batch)
    for (const { contract, raw, sequence } of contents.abiVersions)
      this.setAbi({ contract, abi: raw, globalSequence: sequence }, num, batch)
    batch.omitsReceipts = this.omit.includes('receipts')
    batch.addRows(contents)
    batch.last = num
    batch.ids.push(id)
    return true
  }

  private async learnAbis({ block, contracts }: ScannedBlock, batch: Batch, given: Set<string>): Promise<void> {
    this.start ??= block.num
    for (const contract of contracts) {
      if (this.mapped.override(contract, block.num) || given.has(contract)) continue
      if (!this.abis.has(contract)) this.abis.set(contract, { ...(await this.lookUp(contract, this.start)), setAt: 0 })
      this.relyOn(contract, batch)
    }
  }

  private relyOn(contract: string, batch: Batch): void {
    const known = this.abis.get(contract)
    if (known && known.setAt < batch.first) batch.abisRelied.set(contract, known)
  }

  private setAbi({ contract, abi, globalSequence }: AbiChange, block: number, batch: Batch): void {
    const raw = Buffer.from(abi)
    this.abis.set(contract, { ...inForce(raw), setAt: block })
    batch.abiVersions.push({ contract, block, sequence: globalSequence, raw })
  }

  private abiOf(contract: string, block: number): { abi: ContractAbi; disproved: boolean } {
    const override = this.mapped.override(contract, block)
    return override ? { abi: override, disproved: false } : (this.abis.get(contract) as AbiInForce)
  }

  /** Takes from `changes` those that it passes. */
  private writeActions(
    transactions: ScannedTransaction[],
    changes: AbiChange[],
    block: BlockRecord,
    traces: Buffer,
    batch: Batch,
  ): void {
    const byAccount = new Map<string, AccountRecord>()
    for (const transaction of transactions) {
      const before = batch.counts.actions
      for (const action of transaction.actions) {
        while (changes[0] && changes[0].globalSequence < action.globalSequence)
          this.setAbi(changes.shift() as AbiChange, block.num, batch)
        const data = (): unknown =>
          decodeToValue(
            this.abiOf(action.contract, block.num).abi.action(action.action),
            traces.subarray(action.dataStart, action.dataEnd),
          )
        if (!this.matcher.matchesAction(action, block.num, data)) continue
        const { abi, disproved } = this.abiOf(action.contract, block.num)
        const decoded = writeAction(batch.actions, this.chain, {
          block,
          transaction,
          action,
          traces,
          decoding: { decode: abi.action(action.action), keepRaw: disproved },
          decodeResult: abi.actionResult(action.action),
          omitsReceipts: batch.omitsReceipts,
        })
        batch.countAction(action.contract, action.action, decoded)
        noteAccounts(byAccount, action)
      }
      if (batch.counts.actions > before) writeTransaction(batch.transactions, this.chain, block.num, transaction)
    }
    for (const [account, record] of byAccount) writeAccountBlock(batch.accounts, this.chain, block.num, account, record)
  }

  private writeDeltas({ block, rows, contracts }: ScannedBlock, batch: Batch): void {
    const { num, deltas: bytes } = block
    if (!bytes || contracts.size === 0) return
    // Taken now, since huge deltas are decoded after later blocks may have changed the ABIs.
    const abis = new Map([...contracts].map((contract) => [contract, this.abiOf(contract, num)]))
    const write = (out: CopyWriter, row: ScannedRow): void => {
      const { abi, disproved } = abis.get(row.contract) as AbiInForce
      const decoding = { decode: abi.table(row.table), keepRaw: disproved }
      const label = this.mapped.labeller(row.contract, row.table)
      batch.countDelta(
        row.contract,
        row.table,
        writeDelta(out, this.chain, { block: num, row, bytes, decoding, label }),
      )
    }
    if (isHuge(block)) batch.moreDeltas = inChunks(lastChanges(rows), write)
    else for (const row of lastChanges(rows)) write(batch.deltas, row)
  }
}

export const isHuge = ({ deltas }: ShipBlock): boolean => (deltas?.length ?? 0) > HUGE_DELTAS

function noteAccounts(byAccount: Map<string, AccountRecord>, action: ScannedAction): void {
  const ofName = nameBits(action.contract, action.action)
  const note = (account: string, bits: number): void => {
    const record = byAccount.get(account)
    if (!record) {
      byAccount.set(account, { sequences: [action.globalSequence], nameBits: bits })
    } else if (record.sequences.at(-1) !== action.globalSequence) {
      record.sequences.push(action.globalSequence)
      record.nameBits |= bits
    }
  }
  // Only an account's first part in the action counts.
  note(action.receiver, ofName | RECEIVED_BIT)
  for (const account of action.notified) note(account, ofName | RECEIVED_BIT)
  note(action.contract, ofName)
  for (const { actor } of action.authorization) note(actor, ofName)
}

/** A row comes twice in a block only if it was erased and made again, so only erased rows need remembering. */
function* lastChanges(rows: () => Iterable<ScannedRow>): Generator<ScannedRow> {
  const idOf = (row: ScannedRow): string => `${row.contract} ${row.table} ${row.scope} ${row.key}`
  const erased = new Map<string, ScannedRow>()
  const erasedKeys = new Set<bigint>()
  for (const row of rows()) {
    if (row.present) continue
    erased.set(idOf(row), row)
    erasedKeys.add(row.key)
  }
  for (const row of rows()) {
    if (erasedKeys.size > 0 && erasedKeys.has(row.key) && erased.has(idOf(row))) erased.set(idOf(row), row)
    else yield row
  }
  yield* erased.values()
}

function* inChunks(rows: Iterable<ScannedRow>, write: (out: CopyWriter, row: ScannedRow) => void): Generator<Buffer> {
  const out = new CopyWriter()
  for (const row of rows) {
    write(out, row)
    if (out.length >= CHUNK_BYTES) yield out.take()
  }
  yield out.take()
}
