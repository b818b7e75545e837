import type { Position } from '../antelope/ship/protocol.js'
import { getInfo, getRawAbi } from '../node/rpc/chain-api.js'
import type { RpcClient } from '../node/rpc/client.js'
import { UnusableAnswer } from '../node/rpc/errors.js'
import type { Session } from '../store/database.js'
import { Coverage } from '../store/gaps/coverage.js'
import { ASSUMED, abiVersionAt, insertAbiVersion } from '../store/history/abi-versions.js'
import { readSnapshot, writeLocked } from '../store/progress/progress.js'
import { type AbiInForce, inForce } from './abi-in-force.js'
import type { Chain } from './chain.js'

/**
 * What to assume where a contract's ABI is not known. The head takes the node's present one. A backfill
 * just above an unfinished range takes the last one known, which is rarely wrong.
 */
export type Guess = 'present' | 'last known'

const NEAR = 1_000_000
const MOST_READINGS = 10
const NOTHING = Buffer.alloc(0)

/**
 * The ABI in force at the start of a block. If a change could hide in blocks that were not watched, an assumed version
 * is stored first, at the start of the watched run. The janitor checks it when more is known.
 */
export async function abiAt(
  chain: Chain,
  contract: string,
  block: number,
  guess: Guess,
  signal: AbortSignal,
): Promise<AbiInForce> {
  const { database, name, log } = chain
  const { known, coverage, unwatched } = await readSnapshot(database, (session) =>
    readKnowledge(session, name, contract, block),
  )
  if (unwatched.isEmpty) return inForce(known?.raw ?? NOTHING, known?.disproved)

  const soonKnown = unwatched.size <= NEAR && coverage.due(coverage.entriesFor(contract)).includes(unwatched)
  const lastKnown = { raw: known?.raw ?? NOTHING, disproved: known?.disproved }
  const assumed =
    !chain.rpc || (known && soonKnown && guess === 'last known')
      ? lastKnown
      : await readPresentAbi(chain.rpc, contract, signal)
  const stored = await writeLocked(database, name, async (transaction) => {
    // History may have been stored while the node was asked.
    const now = await readKnowledge(transaction, name, contract, block)
    if (now.unwatched.isEmpty) return now.known
    const start = now.coverage.watched(contract).runAt(block - 1)?.first ?? block
    if (!chain.rpc && !known)
      log.warn(`the ABI of ${contract} at block ${start} is not known: set RPC_URL, so that it can be read`)
    else if (!soonKnown) log.info(`the ABI of ${contract} at block ${start} is assumed to be the node's present one`)
    await insertAbiVersion(transaction, name, { contract, block: start, sequence: ASSUMED, ...assumed })
    return abiVersionAt(transaction, name, contract, block)
  })
  return inForce(stored?.raw ?? NOTHING, stored?.disproved)
}

async function readKnowledge(session: Session, chain: string, contract: string, block: number) {
  const known = await abiVersionAt(session, chain, contract, block)
  const coverage = await Coverage.read(session, chain)
  return { known, coverage, unwatched: coverage.unwatchedSince(contract, known, block) }
}

/** The node's ABI, with a head that is at or after the block that set it. */
export function readPresentAbi(
  rpc: RpcClient,
  contract: string,
  signal: AbortSignal,
): Promise<{ raw: Buffer; readAt: Position }> {
  return rpc.pinned(async (call) => {
    for (let tries = 0; tries < MOST_READINGS; tries++) {
      // Read twice, so that the head between the two is one at which this ABI stood.
      const raw = (await getRawAbi(call, contract)) ?? NOTHING
      const { head } = await getInfo(call)
      if (raw.equals((await getRawAbi(call, contract)) ?? NOTHING)) return { raw, readAt: head }
    }
    const advice = 'give each node behind a load balancer its own URL'
    throw new UnusableAnswer(`get_raw_abi keeps giving different ABIs for ${contract}`, advice)
  }, signal)
}
