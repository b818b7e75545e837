import { NameSet } from '../../antelope/name.js'
import type { Chain } from '../../indexer/chain.js'
import { getHeadFrom } from '../../node/rpc/chain-api.js'
import type { RpcClient } from '../../node/rpc/client.js'
import { closedRequest } from '../../node/ship/endpoint.js'
import { Ranges } from '../../runtime/ranges.js'
import { sleep } from '../../runtime/waiting.js'
import { announce } from '../../store/changes/changes.js'
import { SLICE } from '../../store/gaps/block-audit.js'
import { listGaps } from '../../store/gaps/block-gaps.js'
import { requestRewrite } from '../../store/gaps/rewrites.js'
import { storedBlocks } from '../../store/history/block-rows.js'
import { readProgress, writeLocked } from '../../store/progress/progress.js'
import { deleteLoadsOf, newestDeltaBlocks, rowsChangedAfter } from '../../store/state/row-inspection.js'
import type { Snapshot } from '../../store/state/snapshots.js'
import { listedRows, type RowId, settleRows } from '../../store/state/table-rows.js'
import { storeRanges } from '../index-range.js'
import { findForked, findMissing, findSnapshots, nodeBlockId, scanRange } from './block-scan.js'
import { compareRows, type RowDifference, rowName } from './row-comparison.js'

export interface Findings {
  missing: Ranges
  /** Ranges that one contract lacks. */
  lacking: { contract: string; blocks: Ranges }[]
  forked: Ranges
  /** Blocks that hold a node's whole state, though an endpoint has the true ones. */
  snapshots: Snapshot[]
  rows: RowDifference[]
  notes: string[]
}

const NEWEST_ASKED = 1000
const TRAILING_BLOCKS = 10
const ROUNDS = 3
const PAUSE_MS = 700

/** Compares the database with the node. What the moving chain could explain is looked at again, and is no finding. */
export async function verify(chain: Chain, signal: AbortSignal): Promise<Findings> {
  const { database, name, rpc } = chain
  const range = await scanRange(database, name, { batch: SLICE })
  const gaps = await listGaps(database, name)
  const blocksOf = (some: typeof gaps): Ranges =>
    Ranges.of(some.map((gap) => ({ first: gap.first_block, last: gap.last_block })))
  const skipped = blocksOf(gaps.filter(({ reason, contract }) => reason === 'skipped' && !contract))
  const notes = skipped.isEmpty ? [] : [`blocks ${skipped} were skipped on purpose`]

  let missing = (await findMissing(database, name, range, SLICE)).minus(skipped)
  let forked = Ranges.of(await findForked(chain, range, SLICE, signal, Ranges.span(range.last - NEWEST_ASKED)))
  const { irreversible } = await readProgress(database, name)
  if (!missing.plus(forked).within(irreversible + 1).isEmpty) {
    await sleep(2 * PAUSE_MS, signal)
    const top = await scanRange(database, name, { first: irreversible + 1, last: range.last, batch: SLICE })
    missing = missing.within(1, irreversible).plus(missing.intersect(await findMissing(database, name, top, SLICE)))
    forked = forked
      .within(1, irreversible)
      .plus(forked.intersect(Ranges.of(await findForked(chain, top, SLICE, signal))))
  }
  const lacking = gaps.flatMap((gap) =>
    gap.contract && gap.reason !== 'skipped' ? { contract: gap.contract, blocks: blocksOf([gap]) } : [],
  )
  const { replaceable: snapshots, notes: lasting } = await findSnapshots(chain, range, signal)
  notes.push(...lasting)
  if (!rpc) notes.push('table rows were not compared, since RPC_URL is not set')
  return {
    missing,
    lacking,
    forked,
    snapshots,
    rows: rpc ? await lastingDifferences(chain, rpc, notes, signal) : [],
    notes,
  }
}

async function lastingDifferences(
  chain: Chain,
  rpc: RpcClient,
  notes: string[],
  signal: AbortSignal,
  only?: RowId[],
): Promise<RowDifference[]> {
  let suspects: RowDifference[] | undefined
  for (let round = 1; ; round++) {
    const { head: headBefore } = await chain.ship.status(signal)
    let since = await lastCommonBlock(chain, headBefore.num, signal)
    const { irreversible } = await readProgress(chain.database, chain.name)
    const earlier = suspects ?? only
    const { differences, unreadable, compared } = await rpc.pinned(async (call) => {
      // An RPC node may trail SHiP a little, and what changed in between is no finding. One far behind is refused.
      const head = await getHeadFrom(call, Math.min(since, irreversible) - TRAILING_BLOCKS)
      since = Math.min(since, head.num)
      return compareRows(chain, call, earlier)
    }, signal)
    if (!earlier) notes.push(`${compared} table rows were compared with the node`)
    for (const { contract, table, reason } of earlier ? [] : unreadable)
      notes.push(`${contract} ${table} cannot be read over RPC, since ${reason}`)
    const before = earlier && new Set(earlier.map(rowName))
    suspects = differences.filter((row) => before?.has(rowName(row)) ?? true)
    if (suspects.length === 0) return suspects
    const { changed, moved } = await changedSince(chain, since, headBefore.id, suspects, signal)
    suspects = suspects.filter((row) => !changed.has(rowName(row)))
    // A branch that came and went meanwhile leaves no trace, but will not do the same again.
    if (!moved || suspects.length === 0 || round === ROUNDS) return suspects
    await sleep(PAUSE_MS, signal)
  }
}

/** A block up to which the database and the node tell the same story. */
async function lastCommonBlock(chain: Chain, nodeHead: number, signal: AbortSignal): Promise<number> {
  const { tip, irreversible } = await readProgress(chain.database, chain.name)
  const num = Math.min(tip, nodeHead)
  const [ours] = await storedBlocks(chain.database, chain.name, { first: num, last: num })
  return ours?.id === (await nodeBlockId(chain, num, signal)) ? num : Math.min(num, irreversible)
}

/** The suspects that changed after a block, on our branch or on the node's. */
async function changedSince(
  chain: Chain,
  since: number,
  headIdBefore: string,
  suspects: RowId[],
  signal: AbortSignal,
): Promise<{ changed: Set<string>; moved: boolean }> {
  const { database, name, ship } = chain
  const names = new Set(suspects.map(rowName))
  const ours = await rowsChangedAfter(database, name, since, suspects)
  const changed = new Set(ours.map(rowName))
  const { head } = await ship.status(signal)
  // A fork can change rows and leave the head no higher.
  if (head.num <= since) return { changed, moved: ours.length > 0 || head.id !== headIdBefore }
  const contracts = new NameSet(suspects.map(({ contract }) => contract))
  const request = closedRequest({ first: since + 1, last: head.num }, { traces: false, deltas: true })
  const stream = await ship.open({ ...request, waits: true, withoutHeaders: true }, signal)
  try {
    for (let block = await stream.next(5000); typeof block === 'object'; block = await stream.next(5000)) {
      for (const row of block.deltas ? stream.protocol.scanDeltas(block.deltas, contracts).rows : []) {
        const id = rowName({ ...row, row_key: row.key.toString() })
        if (names.has(id)) changed.add(id)
      }
    }
  } finally {
    stream.close()
  }
  return { changed, moved: true }
}

/** Repairs what `verify` found: from the stored deltas where those are right, and else from the node. */
export async function fixFindings(
  chain: Chain,
  { missing, lacking, forked, snapshots, rows }: Findings,
  signal: AbortSignal,
): Promise<void> {
  const { database, name, rpc } = chain
  const absent = Ranges.union([missing, ...lacking.map(({ blocks }) => blocks)])
  if (!forked.isEmpty) await storeRanges(chain, forked, true, signal)
  if (!absent.isEmpty || snapshots.length > 0) await storeRanges(chain, absent, false, signal)
  let left: RowId[] = rows
  const cheapestFirst = [
    async () => {},
    async () => {
      const newest = await newestDeltaBlocks(database, name, left)
      if (newest.length > 0) await storeRanges(chain, Ranges.ofBlocks(newest), true, signal)
    },
    async () => {
      await writeLocked(database, name, async (transaction) => {
        for (const contract of new Set(left.map((row) => row.contract)))
          await requestRewrite(transaction, name, contract, Ranges.span(1))
        await deleteLoadsOf(transaction, name, left)
      })
      await storeRanges(chain, Ranges.NONE, false, signal)
    },
  ]
  for (const remedy of cheapestFirst) {
    if (!rpc || left.length === 0) return
    await remedy()
    await writeLocked(database, name, async (transaction) => {
      await announce(transaction, { chain: name, rows: await settleRows(transaction, name, listedRows(left)) })
    })
    left = await lastingDifferences(chain, rpc, [], signal, left)
  }
}
