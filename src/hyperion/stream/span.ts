import type { Context } from '../api/context.js'
import { LAST_BLOCK } from '../api/parameters.js'
import type { Head } from './chain-watch.js'
import type { Moment, Period } from './request.js'

/** A period in blocks. A time that is yet to come has no block, so the rows' own times must be tested too. */
export interface Span {
  /** Undefined for a request that begins at the head. */
  first: number | undefined
  last: number
  /** In milliseconds. */
  times: { first: number; last: number }
}

const BLOCK_MS = 500

const AROUND = `query HyperionStreamTime($chain: String!, $time: timestamptz!) {
  before: blocks(where: {chain: {_eq: $chain}, timestamp: {_lt: $time}}, order_by: {timestamp: desc}, limit: 1) {
    block_num timestamp
  }
  since: blocks(where: {chain: {_eq: $chain}, timestamp: {_gte: $time}}, order_by: {timestamp: asc}, limit: 1) {
    block_num timestamp
  }
}`

type Around = Record<'before' | 'since', { block_num: number; timestamp: string }[]>

const timeOf = (moment: Moment | undefined): number | undefined =>
  typeof moment === 'object' && 'time' in moment ? Date.parse(moment.time) : undefined

/** Where a time falls among blocks that are not stored, the span takes those in, so that it is refused. */
export async function findSpan({ from, until }: Period, head: Head, context: Context): Promise<Span> {
  const around = async (time: string) => {
    const { before, since } = await context.ask<Around>(AROUND, { chain: context.chain, time })
    const isExact = since[0] !== undefined && Date.parse(since[0].timestamp) === Date.parse(time)
    return { before: before[0], since: since[0], exact: isExact ? since[0] : undefined }
  }
  const firstAt = async (time: string): Promise<number> => {
    const { before, exact } = await around(time)
    return exact?.block_num ?? (before?.block_num ?? 0) + 1
  }
  const lastAt = async (time: string): Promise<number> => {
    const { before, since, exact } = await around(time)
    if (since || !before) return exact?.block_num ?? (since?.block_num ?? 1) - 1
    const slots = Math.floor((Date.parse(time) - Date.parse(before.timestamp)) / BLOCK_MS)
    return Math.min(before.block_num + slots, LAST_BLOCK)
  }
  const blockOf = async (moment: Moment, at: typeof firstAt): Promise<number> => {
    if (moment === 'irreversible') return Math.max(1, head.irreversible.num)
    if ('underHead' in moment) return Math.max(1, head.tip.num - moment.underHead)
    return 'block' in moment ? moment.block : at(moment.time)
  }
  return {
    first: from && (await blockOf(from, firstAt)),
    last: until ? await blockOf(until, lastAt) : LAST_BLOCK,
    times: { first: timeOf(from) ?? Number.NEGATIVE_INFINITY, last: timeOf(until) ?? Number.POSITIVE_INFINITY },
  }
}
