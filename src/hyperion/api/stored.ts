import { isoTime } from '../../graphql/model/times.js'
import { isWorkerAway } from '../../postgres/connections/lost-workers.js'
import { type Range, Ranges } from '../../runtime/ranges.js'
import { Refusal } from '../../runtime/refusal.js'
import type { GapRow } from '../../store/relations.js'
import { actionOf, type Entry, tableOf } from '../../whitelist/manifest.js'
import { fits } from '../../whitelist/matcher.js'
import { covers, hasScope, mayStoreAction, selectScopes } from '../../whitelist/selection.js'

export interface StoredEntry extends Entry {
  isReady: boolean
}

export interface Position {
  chainId: string
  headBlock: number
  irreversibleBlock: number
  /** The first block that is stored with its actions. */
  firstBlock: number
  lastBlock: number
  /** In UTC, with no Z. */
  lastBlockTime: string | undefined
}

/** What is left out stands for any. */
export interface WantedActions {
  contract?: string
  action?: string
  /** One that authorised them or was notified. */
  account?: string
  /** An entry that stores only some of them, by `where`, `accounts` or `exclude`, is not enough. */
  whole?: boolean
  /** The blocks that the answer depends on. By default, all that the operator asked for. */
  blocks?: Range
}

/** As `blocks`, it leaves the gaps to the caller. */
export const NO_BLOCKS: Range = { first: 1, last: 0 }

export interface WantedRows {
  contract?: string
  table?: string
  scope?: string
  /** An entry that stores only some scopes, or only some contracts, is not enough. */
  whole?: boolean
}

type Gap = Pick<GapRow, 'first_block' | 'last_block' | 'reason' | 'contract'>
type Ask = <Data>(query: string, variables: Record<string, unknown>) => Promise<Data>

const QUERY = `query HyperionStored($chain: String!, $hasTime: Boolean!) {
  chains(where: {chain_name: {_eq: $chain}}) { chainId: chain_id }
  sync_status(where: {chain: {_eq: $chain}}) {
    headBlock: head_block irreversibleBlock: irreversible_block firstBlock: first_block lastBlock: last_block
    floor: floor_block retainedFloor: retained_floor withoutActions: blocks_without_actions
  }
  blocks(where: {chain: {_eq: $chain}}, order_by: {block_num: desc}, limit: 1) @include(if: $hasTime) { timestamp }
  whitelists(where: {chain: {_eq: $chain}}) {
    appId: app_id chain contract startBlock: start_block actions tables accounts exclude isReady: history_ready
  }
  block_gaps(where: {chain: {_eq: $chain}}) { first_block last_block reason contract }
}`

interface Data {
  chains: Pick<Position, 'chainId'>[]
  sync_status: (Omit<Position, 'chainId' | 'lastBlockTime'> & {
    floor: number | null
    retainedFloor: number
    withoutActions: number[]
  })[]
  blocks?: { timestamp: string }[]
  whitelists: StoredEntry[]
  block_gaps: Gap[]
}

/** What is not stored, and is not going to be. */
interface Extent {
  floor: number
  /** All under it is pruned. */
  retainedFloor: number
  skipped: Gap[]
  /** The first blocks of restored nodes. */
  withoutActions: Ranges
}

/** The first block of a chain has no transactions. */
const FIRST_WITH_ACTIONS = 2

const blocksOf = (gaps: Gap[]): Ranges =>
  Ranges.of(gaps.map((gap) => ({ first: gap.first_block, last: gap.last_block })))

/**
 * What the database holds of a chain, and so which questions it can answer. An empty list looks the same whether
 * nothing happened or nothing was stored, so a handler first requires what it reads, and the client is told which entry
 * is lacking. Blocks that the operator never asked for are no reason to refuse: history begins at the floor.
 */
export class Stored {
  private constructor(
    private readonly chain: string,
    readonly position: Position,
    readonly entries: StoredEntry[],
    /** Blocks that are wanted and not stored. */
    readonly gaps: Gap[],
    private readonly extent: Extent,
  ) {}

  static async read(chain: string, ask: Ask): Promise<Stored> {
    const read = (hasTime: boolean): Promise<Data> => ask(QUERY, { chain, hasTime })
    // Only the time comes from history, and the present state can be served without it.
    const { chains, sync_status, blocks, whitelists, block_gaps } = await read(true).catch((error) =>
      isWorkerAway(error) ? read(false) : Promise.reject(error),
    )
    const [known, status] = [chains[0], sync_status[0]]
    if (!known || !status?.lastBlock) throw new Refusal('not-ready', `no block of ${chain} is stored yet`)
    const lastBlockTime = blocks?.[0] && isoTime(blocks[0].timestamp)
    const position = { ...known, ...status, lastBlockTime, firstBlock: status.firstBlock ?? status.lastBlock }
    const skipped = block_gaps.filter(({ reason }) => reason === 'skipped')
    const gaps = block_gaps.filter(({ reason }) => reason !== 'skipped')
    return new Stored(chain, position, whitelists, gaps, {
      floor: status.floor ?? position.firstBlock,
      retainedFloor: status.retainedFloor,
      skipped,
      withoutActions: Ranges.ofBlocks(status.withoutActions),
    })
  }

  /** Refuses unless such actions are whitelisted, and no block is lacking. Returns the entries that store them. */
  requireActions({ contract, action, account, whole, blocks }: WantedActions): StoredEntry[] {
    const rules = { actions: [action ?? '*'], tables: [], accounts: account ? [account] : null }
    const storesAll = (entry: Entry): boolean =>
      covers(entry, { ...entry, ...rules, contract: contract ?? '*', exclude: [] })
    const storesSome = (entry: Entry): boolean =>
      mayStoreAction(entry, contract, action) && (!account || isMeantFor(entry, account, { contract, action }))
    const entries = this.entries.filter(whole ? storesAll : storesSome)
    const needed = this.entryText(contract, `actions: ['${action ?? '*'}']`)
    if (entries.length === 0) throw notWhitelisted(`${needed}${account ? ` for the account ${account}` : ''}`)
    // While a wider entry is being filled, one that has all of these from as early a block goes on serving them.
    const startOf = ({ startBlock }: Entry): number => startBlock || this.extent.floor
    const start = entries.reduce((least, entry) => Math.min(least, startOf(entry)), Number.POSITIVE_INFINITY)
    const enough = entries.find(
      (entry) => startOf(entry) === start && storesAll(entry) && !this.lackedBy(entry, contract, blocks),
    )
    this.requireBlocks(enough ? [enough] : entries, contract, blocks)
    return entries
  }

  /** The same for the changes of rows. */
  requireDeltas(wanted: WantedRows & { blocks?: Range }): StoredEntry[] {
    const entries = this.requireRows(wanted)
    this.requireBlocks(entries, wanted.contract, wanted.blocks)
    return entries
  }

  /** Refuses unless such rows are whitelisted, and are the chain's present state. */
  requireState(wanted: WantedRows): StoredEntry[] {
    const entries = this.requireRows(wanted)
    const waiting = entries.find(({ isReady }) => !isReady)
    const eachHasAll = wanted.contract && wanted.table && (wanted.whole || wanted.scope !== undefined)
    if (eachHasAll && entries.some(({ isReady }) => isReady)) return entries
    if (waiting) throw notReady(waiting, 'its rows are not yet known to be exact (history_ready is false)')
    return entries
  }

  /** Refuses unless anything of the contract is whitelisted, and none of the blocks is lacking. */
  requireContract(contract: string, blocks: Range): StoredEntry[] {
    const entries = this.entries.filter((entry) => fits(entry.contract, contract) && !excludesWhole(entry, contract))
    if (entries.length === 0) throw notWhitelisted(this.entryText(contract, "actions: ['*']"))
    this.requireBlocks(entries, contract, blocks)
    return entries
  }

  /** Whether one of the entries has the chain's whole past, so that what it lacks has never happened. */
  reachesGenesis(entries: Entry[]): boolean {
    const { floor, skipped, withoutActions } = this.extent
    const { firstBlock } = this.position
    const isWhole =
      firstBlock <= FIRST_WITH_ACTIONS && skipped.length === 0 && withoutActions.within(firstBlock).isEmpty
    return isWhole && entries.some(({ startBlock }) => (startBlock || floor) <= FIRST_WITH_ACTIONS)
  }

  /** For a search that found nothing: refuses if the entries have none of its blocks, so that it could find nothing. */
  requireSomeOf({ first, last }: Range, entries: Entry[], of: 'actions' | 'deltas'): void {
    // Filters that contradict each other name no entry, and match nothing in any block.
    if (entries.length === 0) return
    const { retainedFloor, skipped, withoutActions } = this.extent
    const start = entries.reduce((least, { startBlock }) => Math.min(least, startBlock), this.position.lastBlock)
    const begin = Math.max(start, Math.min(this.position.firstBlock, blocksOf(this.gaps).first ?? Infinity))
    if (begin > FIRST_WITH_ACTIONS && last < begin) {
      const lower =
        begin === start ? 'its whitelist entry needs a lower start_block' : 'it needs a lower INDEX_FROM_BLOCK'
      const cause = begin <= retainedFloor ? 'older blocks are pruned' : lower
      throw notStored(`the search ends before block ${begin}, where this server's history begins: ${cause}`)
    }
    const asked = Ranges.span(first, last)
    const liesIn = (lacking: Ranges): boolean => !asked.isEmpty && asked.intersect(lacking).size === asked.size
    const isOfAll = ({ contract }: Gap): boolean =>
      contract === null || entries.every((one) => one.contract === contract)
    if (liesIn(blocksOf(skipped.filter(isOfAll))))
      throw notStored(`the blocks ${first} to ${last} were skipped: they need a lower INDEX_FROM_BLOCK`)
    if (of === 'actions' && first > FIRST_WITH_ACTIONS && liesIn(withoutActions))
      throw notStored(`block ${first} is stored without its actions, since a restored node began with it`)
  }

  /** Refuses unless such rows are whitelisted, ready or not. */
  requireRows({ contract, table, scope, whole }: WantedRows): StoredEntry[] {
    const stores = (entry: Entry): boolean =>
      (table || whole ? [table ?? '*'] : entry.tables.map((rule) => tableOf(rule).table)).some((name) => {
        const scopes = selectScopes([entry], contract ?? (whole ? '*' : entry.contract), name)
        if (!scopes || scope !== undefined) return scopes && hasScope(scopes, scope as string)
        return !whole || (!scopes.only && scopes.except.length === 0)
      })
    const entries = this.entries.filter(stores)
    if (entries.length > 0) return entries
    const needed = this.entryText(contract, `tables: ['${table ?? '*'}']`)
    throw notWhitelisted(`${needed}${scope === undefined ? '' : ` for the scope ${scope}`}`)
  }

  private requireBlocks(entries: Entry[], contract: string | undefined, blocks: Range | undefined): void {
    const [first] = entries
    if (first && entries.every(({ startBlock }) => startBlock > this.position.lastBlock))
      throw notReady(first, `it starts at block ${first.startBlock}, which is not stored yet`)
    for (const entry of entries) {
      const lacking = this.lackedBy(entry, contract, blocks)
      if (!lacking) continue
      const unavailable = blocksOf(this.gaps.filter(({ reason }) => reason === 'unavailable'))
      const cause = unavailable.has(lacking.first) ? `, and no SHiP endpoint holds block ${lacking.first}` : ''
      throw notReady(entry, `it lacks the blocks ${lacking.first} to ${lacking.last}${cause}`)
    }
  }

  /** The lowest of the entry's gaps among the blocks. */
  private lackedBy(entry: Entry, contract: string | undefined, blocks: Range | undefined): Range | undefined {
    const bears = (gap: Gap): boolean =>
      gap.contract === null || gap.contract === entry.contract || fits(contract ?? entry.contract, gap.contract)
    return blocksOf(this.gaps.filter(bears)).within(Math.max(entry.startBlock, blocks?.first ?? 1), blocks?.last)
      .parts[0]
  }

  private entryText(contract: string | undefined, rules: string): string {
    return `{chain: ${this.chain}, contract: '${contract ?? '*'}', ${rules}}`
  }
}

/**
 * Whether the entry was written to hold this account's actions. One that picks actions by `where` was so only for its
 * contract and for the accounts that it names: of any other, it has just what touches those.
 */
function isMeantFor(entry: Entry, account: string, { contract, action }: WantedActions): boolean {
  const isExcluded = entry.exclude.some(
    (rules) =>
      rules.accounts?.includes(account) &&
      fits(rules.contract, contract ?? entry.contract) &&
      rules.actions.map(actionOf).some((rule) => !rule.where && fits(rule.action, action ?? '*')),
  )
  if (isExcluded || entry.accounts) return !isExcluded && entry.accounts?.includes(account) === true
  const names = (value: unknown): boolean =>
    typeof value === 'object' && value !== null ? Object.values(value).some(names) : value === account
  return entry.actions
    .map(actionOf)
    .some(
      (rule) =>
        fits(rule.action, action ?? rule.action) && (!rule.where || account === entry.contract || names(rule.where)),
    )
}

const excludesWhole = (entry: Entry, contract: string): boolean =>
  !mayStoreAction(entry, contract, undefined) &&
  !entry.tables.some((rule) => selectScopes([entry], contract, tableOf(rule).table))

const notWhitelisted = (entry: string): Refusal =>
  new Refusal('not-whitelisted', `this server does not index that: its whitelist needs the entry ${entry}`)

const notStored = (reason: string): Refusal => new Refusal('history-incomplete', reason)

const notReady = ({ contract }: Entry, reason: string): Refusal =>
  new Refusal('not-ready', `the whitelist entry for '${contract}' is not ready: ${reason}`)
