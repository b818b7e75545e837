// A stream's cursor moves only past rows that match. If few do, each commit would make it search from the last of them
// to the head again. So it also remembers the blocks in which it has found no match past its cursor.
//
// What must stay true: a block counts as searched only while its rows are as they were. An announcement takes back the
// blocks that it names, or all if it names none. A snapshot can hold a commit whose announcement is yet to come, and
// the cursor must not pass that commit's rows. So the snapshot itself is asked for forks, finality and gaps.

import type { Query } from '../../postgres/read-pool.js'
import { Ranges } from '../../runtime/ranges.js'
import type { Change } from '../../store/changes/changes.js'
import {
  type ChainBlocks,
  type Position,
  readDroppedBlocks,
  readNewestFork,
  readPositions,
} from '../../store/changes/positions.js'
import { areFew } from '../sql/live/parts.js'
import { gapsAhead, matchesOfBlocks, matchesWithin, nextMatches } from '../sql/live/stream-rows.js'
import { readBatch, type Stream, type StreamBatch } from '../sql/live/streams.js'
import type { Narrowed } from '../sql/rows.js'
import { TouchedBlocks } from './touched-blocks.js'

/** What a read has found out, by chain. */
interface Memory {
  stream: Stream
  fork: string
  /** Whether some read has left no row. Until then there may be rows that no commit has announced. */
  isThrough: boolean
  chains: Map<string, { tip: number; irreversible: number; searched: Ranges }>
}

export interface StreamStep extends StreamBatch {
  /** Whether a gap that is being filled lies ahead. */
  isAtGap: boolean
  memory?: Memory
}

/** One chain in one snapshot. */
interface Ground extends Position {
  searched: Ranges
  /** The blocks to search now. They are open at the top, since rows can be put in by hand above the tip. */
  open: Ranges
}

const ALL = Ranges.span(0)

const ofChain = (chain: string, parts: ChainBlocks[]): Ranges => Ranges.of(parts.filter((part) => part.chain === chain))

/** One subscriber's place in a stream. */
export class StreamReader {
  private cursor: string
  private memory: Memory | undefined
  /** What has been heard since the last read that succeeded began. Only the newest grows. */
  private heard = [new TouchedBlocks()]

  constructor(private readonly asWritten: Stream) {
    this.cursor = asWritten.start
  }

  hear(change: Change | 'everything'): void {
    const { relation, readsFinality } = this.asWritten
    for (const touched of this.heard) touched.hear(change, { isState: relation.table === 'table_rows', readsFinality })
  }

  /** `inSnapshot` may fail, or try twice. The reader moves only when it has succeeded. */
  async next(
    current: () => Stream,
    inSnapshot: (work: (query: Query) => Promise<StreamStep>) => Promise<StreamStep>,
  ): Promise<StreamStep> {
    const [touched, fromNow] = [this.heard[0] as TouchedBlocks, new TouchedBlocks()]
    this.heard = [touched, fromNow]
    const step = await inSnapshot((query) => this.read(query, current(), touched))
    Object.assign(this, { heard: [fromNow], memory: step.memory, cursor: step.last ?? this.cursor })
    return step
  }

  private async read(query: Query, stream: Stream, touched: TouchedBlocks): Promise<StreamStep> {
    const { cursor } = this
    const { goesByBlocks, followsBlocks, column, descending } = stream
    if (!goesByBlocks && !followsBlocks)
      return { ...(await readBatch(query, stream, cursor, undefined, undefined)), isAtGap: false }

    const fork = await readNewestFork(query)
    const gaps = followsBlocks ? await gapsAhead(query, stream, cursor) : []
    const memory = goesByBlocks && !touched.isEverywhere && this.memory?.stream === stream ? this.memory : undefined
    const changed = [...touched.parts, ...gaps]
    if (memory && memory.fork !== fork) changed.push(...(await readDroppedBlocks(query, memory.fork)))
    const isState = stream.relation.table === 'table_rows'
    const known = isState && memory?.fork !== fork ? undefined : memory
    // One cursor serves all chains. Where another chain's gap lies in time or sequence is not known until it is filled.
    const inTheWay = (chain: string): Ranges => (column.name === 'block_num' ? Ranges.of(gaps) : ofChain(chain, gaps))
    const [onlyChain, ...others] = column.name === 'block_num' ? [] : new Set(gaps.map(({ chain }) => chain))
    const grounds = (await readPositions(query)).map((position): Ground => {
      const searched = stillSearched(
        stream,
        position,
        known?.chains.get(position.chain),
        ofChain(position.chain, changed),
      )
      const { first = Number.POSITIVE_INFINITY, last = -1 } = inTheWay(position.chain)
      const reach = descending ? Ranges.span(last + 1) : Ranges.span(0, first - 1)
      return { ...position, searched, open: others.length > 0 ? Ranges.NONE : reach.minus(searched) }
    })

    const isRoutine = known?.isThrough === true && grounds.every(({ chain }) => known.chains.has(chain))
    const { narrowed, firstBlocks } = await this.find(query, stream, grounds, isRoutine)
    const batch = await readBatch(query, stream, cursor, narrowed, firstBlocks?.size === 0 ? undefined : onlyChain)
    const chains = grounds.map(({ chain, tip, irreversible, searched, open }) => {
      const first = firstBlocks?.get(chain)
      const before = first === undefined ? ALL : descending ? Ranges.span(first + 1) : Ranges.span(0, first - 1)
      const done = batch.isAll ? ALL : firstBlocks ? before : Ranges.NONE
      return [chain, { tip, irreversible, searched: searched.plus(open.intersect(done).within(0, tip)) }] as const
    })
    const isThrough = isRoutine || batch.isAll
    return { ...batch, isAtGap: gaps.length > 0, memory: { stream, fork, isThrough, chains: new Map(chains) } }
  }

  private async find(
    query: Query,
    stream: Stream,
    grounds: Ground[],
    isRoutine: boolean,
  ): Promise<{ narrowed?: Narrowed | undefined; firstBlocks?: Map<string, number> }> {
    const parts = grounds.flatMap(({ chain, tip, open }) =>
      open.within(0, tip).parts.map((part) => ({ ...part, chain })),
    )
    if (isRoutine && parts.every(areFew)) return { narrowed: matchesOfBlocks(stream, this.cursor, parts) }
    const within = (chain: string): Ranges => grounds.find((ground) => ground.chain === chain)?.open ?? ALL
    if (stream.followsBlocks) return nextMatches(query, stream, this.cursor, within)
    const isHistory = stream.relation.table !== 'table_rows'
    return isRoutine && isHistory ? { narrowed: await matchesWithin(query, stream, parts) } : {}
  }
}

/** The blocks of a chain that need no search, given what the last read knew and what has changed since. */
function stillSearched(
  { followsBlocks, readsFinality, relation }: Stream,
  { tip, irreversible }: Position,
  before: { tip: number; irreversible: number; searched: Ranges } | undefined,
  changed: Ranges,
): Ranges {
  if (!before) return Ranges.NONE
  const finalized = readsFinality ? Ranges.span(before.irreversible + 1, irreversible) : Ranges.NONE
  // The commits that did not wake it had nothing for it. Only a stream that waits at gaps has to see for itself.
  const unheardOf = changed.within(before.tip + 1).first ?? tip + 1
  const slept = followsBlocks || before.searched.isEmpty ? Ranges.NONE : Ranges.span(before.tip + 1, unheardOf - 1)
  const searched = before.searched.plus(slept).minus(changed).minus(finalized)
  // A row of table_rows is read as it is now, so every change since must be read with it.
  const firstOpen = ALL.minus(searched).first as number
  return relation.table === 'table_rows' ? searched.within(0, firstOpen - 1) : searched
}
