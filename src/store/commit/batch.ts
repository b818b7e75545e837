import { CopyWriter } from '../../postgres/copy-writer.js'
import type { Range } from '../../runtime/ranges.js'
import type { AbiMark, NewAbiVersion } from '../history/abi-versions.js'

const PARTS = ['blocks', 'transactions', 'actions', 'accounts', 'deltas'] as const
type Part = (typeof PARTS)[number]

/** What decoding adds to a batch, in a form that can be sent to another thread. */
export interface BatchContents
  extends Pick<Batch, 'abiVersions' | 'abisRelied' | 'actionNames' | 'tableNames' | 'counts'> {
  /** One for each of PARTS. */
  rows: Uint8Array<ArrayBuffer>[]
}

/** A run of blocks, decoded and ready for one commit. */
export class Batch implements Range {
  last: number
  /** One for each block. A snapshot that could not be received has none. */
  readonly ids: (string | undefined)[] = []
  /** The highest block that is known to be final on this branch. */
  irreversible = 0
  nodeHead = 0
  nodeIrreversible = 0
  /** Set if its one block is a node's whole state. */
  snapshot: 'with state' | 'without state' | undefined
  omitsReceipts = false

  readonly blocks = new CopyWriter()
  readonly transactions = new CopyWriter()
  readonly actions = new CopyWriter()
  readonly accounts = new CopyWriter()
  readonly deltas = new CopyWriter()
  /** The deltas of its last block, if they are too many to hold: they are decoded as they are sent. */
  moreDeltas: Iterable<Buffer> | undefined

  readonly abiVersions: NewAbiVersion[] = []
  /** What was taken to be each contract's ABI at the start of the batch. */
  readonly abisRelied = new Map<string, AbiMark>()
  readonly actionNames = new Map<string, Set<string>>()
  readonly tableNames = new Map<string, Set<string>>()
  readonly counts = { actions: 0, deltas: 0, decodeErrors: 0 }
  readonly begunAt = performance.now()

  constructor(
    readonly first: number,
    /** The id of the block under `first`. */
    readonly previous: string | undefined,
    /** A committed batch, whose buffers this one takes over. Fresh memory costs more than filling it does. */
    reusable?: Batch,
  ) {
    this.last = first - 1
    if (reusable) for (const part of PARTS) this[part].use(reusable[part].bytes)
  }

  countAction(contract: string, action: string, decoded: boolean): void {
    addName(this.actionNames, contract, action)
    this.counts.actions++
    if (!decoded) this.counts.decodeErrors++
  }

  countDelta(contract: string, table: string, decoded: boolean): void {
    addName(this.tableNames, contract, table)
    this.counts.deltas++
    if (!decoded) this.counts.decodeErrors++
  }

  /** Its rows are copies. */
  contents(): BatchContents {
    const { abiVersions, actionNames, tableNames, counts } = this
    const rows = PARTS.map((part) => new Uint8Array(this[part].bytes.subarray(0, this[part].length)))
    const abisRelied = new Map([...this.abisRelied].map(([name, { hash, disproved }]) => [name, { hash, disproved }]))
    return { rows, abiVersions, abisRelied, actionNames, tableNames, counts }
  }

  /** Adds all but what concerns ABIs, which the decoder has to follow. */
  addRows(contents: BatchContents): void {
    for (const [index, bytes] of contents.rows.entries()) this[PARTS[index] as Part].copy(Buffer.from(bytes.buffer))
    for (const kind of ['actionNames', 'tableNames'] as const)
      for (const [contract, names] of contents[kind]) for (const name of names) addName(this[kind], contract, name)
    for (const name of ['actions', 'deltas', 'decodeErrors'] as const) this.counts[name] += contents.counts[name]
  }

  get lastId(): string | undefined {
    return this.ids.at(-1)
  }

  get bytes(): number {
    const abis = this.abiVersions.reduce((sum, { raw }) => sum + raw.length, 0)
    return PARTS.reduce((sum, part) => sum + this[part].length, abis)
  }

  /** False for a restored node's first block, of which the node has only the state. */
  get hasBlocks(): boolean {
    return this.blocks.length > 0
  }

  get hasDeltas(): boolean {
    return this.deltas.length > 0 || this.moreDeltas !== undefined
  }
}

function addName(byContract: Map<string, Set<string>>, contract: string, name: string): void {
  const names = byContract.get(contract)
  if (names) names.add(name)
  else byContract.set(contract, new Set([name]))
}
