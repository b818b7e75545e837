// A stream's cursor moves only past rows that match. If few do, each commit would make it search from the last of them
// to the head again. So it also remembers the blocks in which it has found no match past its cursor.
//
// What must stay true: a block counts as searched only while its rows are as they were. An announcement takes back the
// blocks that it names, or all if it names none. A snapshot can hold a commit whose announcement is yet to come, and
// the cursor must not pass that commit's rows. So the snapshot itself is asked for forks, finality and gaps.
//
// The same memory lets a search that has run out of time go on in steps. Each step looks at a span of every chain's
// blocks, and gives only the rows that no later step could have to come before.

import { isTimeout } from '../../feed/retries.js'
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
import { readingApp } from '../sql/app-tables.js'
import { areFew } from '../sql/live/parts.js'
import { blocksAhead, gapsAhead, matchesOfBlocks, matchesWithin, nextMatches } from '../sql/live/stream-rows.js'
import { type BatchSource, readBatches, type Stream, type StreamBatches } from '../sql/live/streams.js'
import { StreamSpan } from './stream-span.js'
import { TouchedBlocks } from './touched-blocks.js'

/** What a read has found out. */
interface Memory {
  stream: Stream
  fork: string
  /** Whether some read has left no row. Until then there may be rows that no commit has announced. */
  isThrough: boolean
  chains: Map<string, Position & { searched: Ranges }>
}

export interface StreamStep extends StreamBatches {
  /** Whether a gap that is being filled lies ahead. */
  isAtGap: boolean
  /** Whether a further read would get further, with no new commit. */
  hasMore: boolean
  memory?: Memory
}

/** One chain in one snapshot. */
interface Ground extends Position {
  searched: Ranges
  /** The blocks to search now. They are open at the top, since rows can be put in by hand above the tip. */
  open: Ranges
}

/** What is left to search in one snapshot. */
interface Survey {
  fork: string
  gaps: ChainBlocks[]
  grounds: Ground[]
  /** Set if only this chain's rows can be given. */
  onlyChain: string | undefined
  /** The chains whose open blocks are only the next span of those that are left. */
  unfinished: string[]
  /** Whether no row can be left outside the open blocks up to the tip. */
  isRoutine: boolean
}

const ALL = Ranges.span(0)

const ofChain = (chain: string, parts: ChainBlocks[]): Ranges => Ranges.of(parts.filter((part) => part.chain === chain))

const openUpToTip = ({ chain, tip, open }: Ground, from = 0): ChainBlocks[] =>
  open.within(from, tip).parts.map((part) => ({ ...part, chain }))

const openIn =
  (grounds: Ground[]) =>
  (chain: string): Ranges =>
    grounds.find((ground) => ground.chain === chain)?.open ?? ALL

const leavesRows = ({ last, isAll }: StreamBatches): boolean => last !== null && !isAll

/** One subscriber's place in a stream. */
export class StreamReader {
  private cursor: string
  private memory: Memory | undefined
  /** What has been heard since the last read that succeeded began, and since the one that is under way did. */
  private heard = [new TouchedBlocks()]
  private commitsHeard = 0
  /** The last read after which no row was left or awaited, and the number of commits heard before it. */
  private caughtUp: Memory | undefined
  private commitsRead = 0
  private readonly span = new StreamSpan()

  constructor(private readonly asWritten: Stream) {
    this.cursor = asWritten.start
  }

  hear(change: Change | 'everything'): void {
    const { relation, readsFinality } = this.asWritten
    for (const touched of this.heard) touched.hear(change, { isState: relation.table === 'table_rows', readsFinality })
    if (change === 'everything' || change.where) this.commitsHeard++
  }

  /** `inSnapshot` may fail, or try twice. The reader moves only when it has succeeded. */
  async next(
    current: () => Stream,
    inSnapshot: (work: (query: Query) => Promise<StreamStep>) => Promise<StreamStep>,
  ): Promise<StreamStep> {
    const [touched, fromNow, commitsRead] = [this.heard[0] as TouchedBlocks, new TouchedBlocks(), this.commitsHeard]
    this.heard = [touched, fromNow]
    const step = await inSnapshot((query) => this.read(query, current(), touched))
    Object.assign(this, { heard: [fromNow], memory: step.memory, cursor: step.last ?? this.cursor })
    if (step.isAll && !step.isAtGap) Object.assign(this, { caughtUp: step.memory, commitsRead })
    return step
  }

  private async read(query: Query, stream: Stream, touched: TouchedBlocks): Promise<StreamStep> {
    if (!stream.goesByBlocks && !stream.followsBlocks) {
      const batch = await readBatches(readingApp(query, stream.dependencies), stream, this.cursor, {})
      return { ...batch, isAtGap: false, hasMore: leavesRows(batch) }
    }
    const survey = await this.survey(query, stream, touched)
    if (!stream.goesByBlocks || !stream.followsBlocks) return this.search(query, stream, survey)
    const began = performance.now()
    const left = Math.max(0, ...survey.grounds.map(({ open, tip }) => open.within(0, tip).size))
    try {
      const next = left > this.span.blocks ? await this.nextSpan(query, stream, survey) : survey
      const step = await this.search(query, stream, next)
      if (next.unfinished.length > 0) this.span.wasSearched(performance.now() - began, touched.isEverywhere)
      return step
    } catch (error) {
      if (isTimeout(error)) this.span.timedOut(left, performance.now() - began)
      throw error
    }
  }

  private async search(query: Query, stream: Stream, survey: Survey): Promise<StreamStep> {
    const { fork, gaps, grounds, unfinished, isRoutine } = survey
    const { firstBlocks, ...rows } = await this.find(query, stream, survey)
    const onlyChain = firstBlocks?.size === 0 ? undefined : survey.onlyChain
    const source = { ...rows, onlyChain, unfinished, unseen: this.unseen(grounds) }
    const batch = await readBatches(query, stream, this.cursor, source)
    const chains = grounds.map(({ open, ...ground }) => {
      const first = firstBlocks?.get(ground.chain)
      const before = first === undefined ? ALL : stream.descending ? Ranges.span(first + 1) : Ranges.span(0, first - 1)
      const done = open.intersect(batch.isAll ? ALL : firstBlocks ? before : Ranges.NONE).within(0, ground.tip)
      return [ground.chain, { ...ground, searched: ground.searched.plus(done) }] as const
    })
    const memory = { stream, fork, isThrough: isRoutine || batch.isAll, chains: new Map(chains) }
    const hasMore = leavesRows(batch) || unfinished.some((chain) => !firstBlocks?.has(chain))
    return { ...batch, isAtGap: gaps.length > 0, hasMore, memory }
  }

  private async survey(query: Query, stream: Stream, touched: TouchedBlocks): Promise<Survey> {
    const { goesByBlocks, followsBlocks, descending, relation } = stream
    const fork = await readNewestFork(query)
    const gaps = followsBlocks ? await gapsAhead(query, stream, this.cursor) : []
    const holds = goesByBlocks && !touched.isEverywhere && this.memory?.stream === stream
    // A fork changes rows of table_rows that have no delta in its blocks.
    const memory = holds && (relation.table !== 'table_rows' || this.memory?.fork === fork) ? this.memory : undefined
    const changed = [...touched.parts, ...gaps]
    if (memory && memory.fork !== fork) changed.push(...(await readDroppedBlocks(query, memory.fork)))
    // One cursor serves all chains. Where another chain's gap lies in time or sequence is not known until it is filled.
    const isByNumber = stream.column.name === 'block_num'
    const [onlyChain, ...others] = isByNumber ? [] : new Set(gaps.map(({ chain }) => chain))
    const grounds = (await readPositions(query)).map((position): Ground => {
      const { chain } = position
      const searched = stillSearched(stream, position, memory?.chains.get(chain), ofChain(chain, changed))
      const { first = Number.POSITIVE_INFINITY, last = -1 } = isByNumber ? Ranges.of(gaps) : ofChain(chain, gaps)
      const reach = descending ? Ranges.span(last + 1) : Ranges.span(0, first - 1)
      return { ...position, searched, open: others.length > 0 ? Ranges.NONE : reach.minus(searched) }
    })
    const isRoutine = memory?.isThrough === true && grounds.every(({ chain }) => memory.chains.has(chain))
    return { fork, gaps, grounds, onlyChain, unfinished: [], isRoutine }
  }

  private async nextSpan(query: Query, stream: Stream, survey: Survey): Promise<Survey> {
    const ahead = await blocksAhead(query, stream, this.cursor, openIn(survey.grounds))
    const { blocks } = this.span
    const unfinished: string[] = []
    const grounds = survey.grounds.map((ground) => {
      const { size, first = 0, last = 0 } = ofChain(ground.chain, ahead).within(0, ground.tip)
      if (size <= blocks) return ground
      unfinished.push(ground.chain)
      const reach = stream.descending ? Ranges.span(last - blocks + 1) : Ranges.span(0, first + blocks - 1)
      return { ...ground, open: ground.open.intersect(reach) }
    })
    return { ...survey, grounds, unfinished }
  }

  private async find(
    query: Query,
    stream: Stream,
    { grounds, unfinished, isRoutine }: Survey,
  ): Promise<Pick<BatchSource, 'narrowed' | 'hasNoTies'> & { firstBlocks?: Map<string, number> }> {
    const parts = grounds.flatMap((ground) => openUpToTip(ground))
    if (isRoutine && unfinished.length === 0 && parts.every(areFew)) {
      const hasNoTies =
        stream.column.name === 'global_sequence' && parts.every(({ chain }) => chain === parts[0]?.chain)
      return { narrowed: matchesOfBlocks(stream, this.cursor, parts), hasNoTies }
    }
    if (stream.followsBlocks) return nextMatches(query, stream, this.cursor, openIn(grounds))
    const isHistory = stream.relation.table !== 'table_rows'
    return isRoutine && isHistory ? { narrowed: await matchesWithin(query, stream, parts) } : {}
  }

  /** The blocks whose rows the subscriber may still be owed. Deltas that are omitted elsewhere are no loss to it. */
  private unseen(grounds: Ground[]): ChainBlocks[] {
    const { caughtUp } = this
    if (caughtUp && this.commitsRead === this.commitsHeard) return []
    return grounds.flatMap((ground) => openUpToTip(ground, (caughtUp?.chains.get(ground.chain)?.tip ?? -1) + 1))
  }
}

/** The blocks of a chain that need no search, given what the last read knew and what has changed since. */
function stillSearched(
  { followsBlocks, readsFinality, relation }: Stream,
  { tip, irreversible }: Position,
  before: (Position & { searched: Ranges }) | undefined,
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
