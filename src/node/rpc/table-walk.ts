import type { RpcCall } from './chain-api.js'
import { readScopes } from './table-pages.js'
import type { TableReader } from './table-reader.js'

export interface RowPosition {
  scope: bigint
  key: bigint
}

/** All the wanted rows from the end of the segment before up to `next`. */
export interface Segment<Mark> {
  rows: (RowPosition & { payer: string; bytes: Buffer })[]
  /** Undefined: the end of the table. */
  next: RowPosition | undefined
  /** Taken before and after the requests on which it rests, oldest first. */
  marks: Mark[]
}

export interface Walk<Mark> {
  contract: string
  table: string
  from: RowPosition
  /** The scopes to read, in order, if not all. */
  only: bigint[] | undefined
  wants(scope: bigint): boolean
  /** How many requests may be under way. */
  concurrency: number
  mark(): Promise<Mark>
}

const SCOPES_A_PAGE = 200
const ROWS_A_SEGMENT = 500
const MARKS_A_SEGMENT = 50
const ROWS_HELD = 20_000

/** Reads a table in order. The first pages of several scopes are asked for at once, since most scopes have just one. */
export async function* readSegments<Mark>(
  unlimited: RpcCall,
  reader: TableReader,
  walk: Walk<Mark>,
): AsyncGenerator<Segment<Mark>> {
  const { contract, table, only } = walk
  const call = limited(unlimited, walk.concurrency)
  let segment: Omit<Segment<Mark>, 'next'> = { rows: [], marks: [await walk.mark()] }
  for (let from: RowPosition | undefined = walk.from; from; ) {
    const start: RowPosition = from
    const marks = segment.marks.slice(-1)
    const listed: { scopes: bigint[]; next?: bigint } = only
      ? { scopes: only.filter((scope) => scope >= start.scope) }
      : await readScopes(call, { contract, table, from: start.scope, limit: SCOPES_A_PAGE })
    const waiting = listed.scopes.filter(walk.wants)
    const pages: { scope: bigint; page: ReturnType<TableReader['readRows']> }[] = []
    let held = 0
    const readMore = async (): Promise<void> => {
      while (waiting.length > 0 && held < ROWS_HELD) {
        const scope = waiting.shift() as bigint
        const page = reader.readRows(call, scope, scope === start.scope ? start.key : 0n)
        pages.push({ scope, page })
        const { rows } = await page
        held += rows.length
      }
    }
    await Promise.all(Array.from({ length: walk.concurrency }, readMore))
    marks.push(await walk.mark())
    segment.marks.push(...marks.slice(1))

    for (const { scope, page } of pages) {
      for (let { rows, next } = await page; ; ) {
        for (const row of rows) segment.rows.push({ scope, ...row })
        if (next === undefined) break
        const before = segment.marks.at(-1) as Mark
        if (segment.rows.length >= ROWS_A_SEGMENT) {
          yield { ...segment, next: { scope, key: next } }
          segment = { rows: [], marks: [...marks, before] }
        }
        ;({ rows, next } = await reader.readRows(call, scope, next))
        segment.marks.push(await walk.mark())
      }
    }
    const scope = waiting[0] ?? listed.next
    from = scope === undefined ? undefined : { scope, key: 0n }
    if (from && segment.rows.length < ROWS_A_SEGMENT && segment.marks.length < MARKS_A_SEGMENT) continue
    yield { ...segment, next: from }
    segment = { rows: [], marks: segment.marks.slice(-1) }
  }
}

/** Calls beyond `most` wait their turn. After a failure they are not made, since the walk is over. */
function limited(call: RpcCall, most: number): RpcCall {
  const waiting: (() => void)[] = []
  let running = 0
  let failure: unknown
  return async <Result>(method: string, body: object) => {
    if (running < most) running++
    else await new Promise<void>((resolve) => waiting.push(resolve))
    try {
      if (failure) throw failure
      return await call<Result>(method, body)
    } catch (error) {
      failure ??= error
      throw error
    } finally {
      const next = waiting.shift()
      if (next) next()
      else running--
    }
  }
}
