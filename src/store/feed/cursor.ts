import { Refusal } from '../../runtime/refusal.js'

/** The last block that a reader has been told of. A start at a block number has no id yet. */
export interface FeedPosition {
  num: number
  id: string | null
}

export const writeCursor = (chain: string, { num, id }: FeedPosition): string =>
  Buffer.from(`1:${chain}:${num}:${id ?? ''}`).toString('base64url')

/** For a reader that begins before the chain has a block. It stands under the first one, whichever that will be. */
export const openingCursor = (chain: string): string => Buffer.from(`1:${chain}:opening`).toString('base64url')

export function readCursor(chain: string, cursor: string): FeedPosition {
  if (cursor === openingCursor(chain)) return { num: 0, id: null }
  const [, of, num, id] = /^1:(.+):(\d{1,10}):([0-9a-f]{64})?$/.exec(Buffer.from(cursor, 'base64url').toString()) ?? []
  if (!num || Number(num) >= 2 ** 31 - 1) throw new Refusal('invalid-cursor', 'this is not a cursor that the feed gave')
  if (of !== chain) throw new Refusal('invalid-cursor', `the cursor is of the chain ${of}, not ${chain}`)
  return { num: Number(num), id: id ?? null }
}
