import type { Position } from '../antelope/ship/protocol.js'
import type { Chain } from '../indexer/chain.js'
import { getBlockId, getInfo } from '../node/chain-api.js'
import { storedBlocks } from '../store/block-rows.js'
import { readProgress } from '../store/progress.js'

/** Whether a head that the RPC node once had is on the chain, and for good. */
export type HeadCheck = (head: Position) => Promise<'final' | 'standing' | 'dropped'>

/** Asks the stored blocks, and the node only where those cannot tell. */
export async function headChecker({ database, name, rpc }: Chain, signal: AbortSignal): Promise<HeadCheck> {
  const { irreversible } = await readProgress(database, name)
  const verdicts = new Map<string, ReturnType<HeadCheck>>()
  const check: HeadCheck = async ({ num, id }) => {
    const [stored] = await storedBlocks(database, name, { first: num, last: num })
    if (stored?.id === id) return num <= irreversible ? 'final' : 'standing'
    if (stored && num <= irreversible) return 'dropped'
    if (!rpc) return 'standing'
    return rpc.pinned(async (call) => {
      const info = await getInfo(call)
      const theirs = num <= info.head.num ? await getBlockId(call, num) : 'gone'
      if (theirs !== undefined && theirs !== id) return 'dropped'
      return num <= info.irreversible.num ? 'final' : 'standing'
    }, signal)
  }
  return (head) => {
    if (!verdicts.has(head.id)) verdicts.set(head.id, check(head))
    return verdicts.get(head.id) as ReturnType<HeadCheck>
  }
}
