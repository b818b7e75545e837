import { createHash } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { appendFileSync, existsSync, mkdirSync, readFileSync, truncateSync } from 'node:fs'
import { dirname } from 'node:path'
import type { AbiDefinition } from '../antelope/abi.js'
import { GENESIS_ABI } from './abis.js'
import type { DevAction } from './actions.js'
import { firstGovernance } from './first-governance.js'
import { type DevRow, type DevTrace, emptyState, Ledger, type State } from './ledger.js'
import { FIRST_ACTIONS, type Random, randomAction, randomDeposit, seeded, setAbi } from './traffic.js'

export interface DevTransaction {
  id: string
  actions: DevAction[]
}

export interface DevBlock {
  num: number
  id: string
  previous: string
  timeMs: number
  transactions: { id: string; traces: DevTrace[] }[]
  /** Each with its contract's ABI at the end of the block. */
  deltas: { row: DevRow; present: boolean; abi: AbiDefinition }[]
  accounts: [name: string, abi: AbiDefinition | null][]
  /** What it overwrote. */
  undo: { before: State; sequence: number } | undefined
}

export interface DevChainOptions {
  /** Where it keeps its blocks, to go on from after a restart. */
  file?: string
  seed?: number
  /** Random transactions in a block. */
  traffic?: number
  /** How likely each block is to begin a fork, and to change an ABI. */
  forkChance?: number
  abiChangeChance?: number
  /** Once in this many blocks, it makes a deposit and drops it with a fork, so that nobody has to wait for chance. */
  lostDepositEvery?: number
  /** Whether it has keys, links, voters and proposals to show. A chain that was kept without them gets them now. */
  governed?: boolean
}

/** A line of the file: a block, which replaces any of its number or above. */
interface Entry {
  num: number
  timeMs: number
  transactions: DevTransaction[]
  /** Whether it is final at once. */
  isFinal?: boolean
}

export const REVERSIBLE_BLOCKS = 12
/** How many blocks a deposit that is to be lost stays on the chain. */
const LOST_DEPOSIT_BLOCKS = 5
const KEPT_BLOCKS = 50_000
const sha256 = (text: string): string => createHash('sha256').update(text).digest('hex')
export const DEV_CHAIN_ID = sha256('shipgraph dev chain')

/** A simulated chain. It emits 'block' with each new one; a number that was seen before is a fork. */
export class DevChain extends EventEmitter<{ block: [DevBlock] }> {
  readonly ledger = new Ledger()
  head!: DevBlock
  irreversible = 1
  /** When each account was made. One that a fork has dropped is still listed. */
  readonly createdMs = new Map<string, number>()
  private readonly blocks = new Map<number, DevBlock>()
  private readonly random: Random
  private pending: DevTransaction[] = []
  private produced = 0
  /** The block of the deposit that is to be lost. */
  private doomed: number | undefined

  constructor(private readonly options: DevChainOptions = {}) {
    super()
    this.random = seeded(options.seed ?? Date.now())
    for (const entry of options.file ? readEntries(options.file) : []) this.apply(entry)
    if (this.blocks.size === 0) this.add(1, [])
    if (this.head.num === 1) this.add(2, [this.transaction(FIRST_ACTIONS)])
    this.irreversible = Math.max(this.irreversible, 2)
    if (options.governed && this.ledger.state.accounts.get('eosio') === GENESIS_ABI)
      this.add(
        this.head.num + 1,
        firstGovernance().map((action) => this.transaction([action])),
        true,
      )
  }

  /** The oldest block that it still holds. */
  get first(): number {
    return this.head.num - this.blocks.size + 1
  }

  block(num: number): DevBlock | undefined {
    return this.blocks.get(num)
  }

  transaction(actions: DevAction[]): DevTransaction {
    return { id: sha256(`${this.head?.id} ${this.random()}`), actions }
  }

  /** Queues a transaction for the next block. Throws if it would fail after those already queued. */
  push(transaction: DevTransaction): void {
    const { sequence } = this.ledger
    this.ledger.restore(
      this.ledger.execute(
        [...this.pending, transaction].flatMap(({ actions }) => actions),
        this.head.timeMs,
      ).before,
      sequence,
    )
    this.pending.push(transaction)
    // A fork that is only for show must not cost anybody a transaction.
    this.doomed = undefined
  }

  /** Whether a transaction is queued, or in a recent block. */
  knows(id: string): boolean {
    const recent = Array.from({ length: 1000 }, (_, back) => this.blocks.get(this.head.num - back)?.transactions ?? [])
    return [this.pending, ...recent].some((transactions) => transactions.some((one) => one.id === id))
  }

  produce(): void {
    const { lostDepositEvery } = this.options
    if (lostDepositEvery && ++this.produced % lostDepositEvery === 0 && this.pending.length === 0) {
      this.pending.push(this.transaction([randomDeposit(this.random)]))
      this.doomed = this.head.num + 1
    }
    this.fork(this.doomed === undefined ? this.randomDepth() : this.depthToLose(this.doomed))
  }

  private randomDepth(): number {
    if (this.random() >= (this.options.forkChance ?? 0)) return 0
    return Math.min(1 + Math.floor(this.random() * 5), this.head.num - this.irreversible)
  }

  private depthToLose(blockNum: number): number {
    const depth = this.head.num + 1 - blockNum
    if (depth < LOST_DEPOSIT_BLOCKS) return 0
    this.doomed = undefined
    return depth
  }

  /** Replaces the last blocks with one new one. Their transactions are lost. */
  fork(depth: number): void {
    const { traffic = 0, abiChangeChance = 0 } = this.options
    if (depth > this.head.num - this.irreversible)
      throw new Error(`only the last ${this.head.num - this.irreversible} blocks are reversible`)
    const actions = Array.from({ length: traffic }, () => randomAction(this.random))
    if (this.random() < abiChangeChance)
      actions.splice(
        Math.floor(this.random() * traffic),
        0,
        setAbi('guestbook', `message${Math.floor(this.random() * 4)}`),
      )
    this.add(this.head.num + 1 - depth, [
      ...this.pending.splice(0),
      ...actions.map((action) => this.transaction([action])),
    ])
  }

  private add(num: number, transactions: DevTransaction[], isFinal?: boolean): void {
    const entry = {
      num,
      timeMs: Math.max(Math.floor(Date.now() / 500) * 500, (this.head?.timeMs ?? 0) + 500),
      transactions,
      isFinal,
    }
    // Written before anybody sees it, so that a restart contradicts nothing.
    if (this.options.file) appendFileSync(this.options.file, `${JSON.stringify(entry)}\n`)
    this.apply(entry)
    this.emit('block', this.head)
  }

  private apply({ num, timeMs, transactions, isFinal }: Entry): void {
    const { ledger, blocks } = this
    for (let dropped = this.head?.num ?? 0; dropped >= num; dropped--) {
      const undo = blocks.get(dropped)?.undo
      if (undo) ledger.restore(undo.before, undo.sequence)
      blocks.delete(dropped)
    }
    const undo = { before: emptyState(), sequence: ledger.sequence }
    const executed = transactions.flatMap(({ id, actions }) => {
      try {
        const { traces, before } = ledger.execute(actions, timeMs)
        undo.before = {
          rows: new Map([...before.rows, ...undo.before.rows]),
          accounts: new Map([...before.accounts, ...undo.before.accounts]),
          permissions: new Map([...before.permissions, ...undo.before.permissions]),
          counters: new Map([...before.counters, ...undo.before.counters]),
        }
        return { id, traces }
      } catch {
        return []
      }
    })
    const { rows, accounts } = ledger.state
    const previous = blocks.get(num - 1)?.id ?? '0'.repeat(64)
    this.head = {
      num,
      id:
        num.toString(16).padStart(8, '0') +
        sha256(`${previous} ${timeMs} ${transactions.map(({ id }) => id)}`).slice(8),
      previous,
      timeMs,
      transactions: executed,
      deltas: [...undo.before.rows].flatMap(([id, old]) => {
        const row = rows.get(id) ?? old
        return row ? { row, present: rows.has(id), abi: accounts.get(row.contract) as AbiDefinition } : []
      }),
      accounts:
        num === 1
          ? [['eosio', GENESIS_ABI]]
          : [...undo.before.accounts.keys()].map((name) => [name, accounts.get(name) ?? null]),
      undo,
    }
    for (const [name] of this.head.accounts)
      if (undo.before.accounts.get(name) === undefined) this.createdMs.set(name, timeMs)
    blocks.set(num, this.head).delete(num - KEPT_BLOCKS)
    this.irreversible = Math.max(this.irreversible, isFinal ? num : num - REVERSIBLE_BLOCKS)
    Object.assign(blocks.get(this.irreversible) ?? {}, { undo: undefined })
  }
}

/** A last line that a kill cut short is dropped. */
function* readEntries(file: string): Generator<Entry> {
  mkdirSync(dirname(file), { recursive: true })
  if (!existsSync(file)) return
  const bytes = readFileSync(file)
  truncateSync(file, bytes.lastIndexOf('\n') + 1)
  for (let start = 0, end = bytes.indexOf('\n'); end >= 0; start = end + 1, end = bytes.indexOf('\n', start))
    yield JSON.parse(bytes.toString('utf8', start, end))
}
