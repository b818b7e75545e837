// To decode a block we need the ABI that its contract had then. If the stored history does not reach back to the block
// that set it, nobody can tell us: RPC knows only the present ABI. So the indexer assumes one, stores it as a version
// at the first block of the unbroken run, and goes on.
//
// This file checks those assumptions as more becomes known. If history reaches one, it is removed, and its blocks are
// decoded again if it was wrong. If history never will, but the ABI is seen to change between the assumption's block
// and the head at which it was read, it is disproved: its blocks are decoded again and keep their raw bytes.
//
// What must stay true: data under an ABI that may be wrong is either decoded again or keeps its bytes, and its entry is
// not ready until that is decided.

import { abiAt, readPresentAbi } from '../../indexer/abi-history.js'
import type { Chain } from '../../indexer/chain.js'
import { getRawAbi } from '../../node/rpc/chain-api.js'
import { Ranges } from '../../runtime/ranges.js'
import type { Session, Transaction } from '../../store/database.js'
import { Coverage } from '../../store/gaps/coverage.js'
import { requestRewrite } from '../../store/gaps/rewrites.js'
import {
  type AbiVersion,
  ASSUMED,
  abiHash,
  abiVersionAt,
  insertAbiVersion,
  listAbiVersions,
  listAssumedAbis,
  markDisproved,
  NO_ABI,
  removeAssumedAbi,
  sameMark,
} from '../../store/history/abi-versions.js'
import { writeLocked } from '../../store/progress/progress.js'
import type { HeadCheck } from '../review/head-check.js'
import type { ReviewFindings } from '../review/review-findings.js'

/** An assumed version, in the light of what is stored now. */
export interface Assumption {
  version: AbiVersion
  before: AbiVersion | undefined
  /** The blocks that were decoded with it. */
  blocks: Ranges
  /** 'reached': history now joins it, and tells the truth. 'lasting': the blocks under it will not be stored. */
  status: 'reached' | 'soon reached' | 'lasting'
  /** The ABI changed after its block and before it was read, so it may be another than the one then in force. */
  disproved: boolean
}

export async function readAssumptions(session: Session, chain: string, coverage: Coverage): Promise<Assumption[]> {
  const all: Assumption[] = []
  for (const contract of new Set((await listAssumedAbis(session, chain)).map(({ contract }) => contract)))
    all.push(...(await assumptionsOf(session, chain, contract, coverage)))
  return all
}

async function assumptionsOf(
  session: Session,
  chain: string,
  contract: string,
  coverage: Coverage,
): Promise<Assumption[]> {
  const versions = await listAbiVersions(session, chain, contract)
  return versions.flatMap((version, index): Assumption[] => {
    if (!version.assumed) return []
    const [before, after] = [versions[index - 1], versions[index + 1]]
    const unwatched = coverage.unwatchedSince(contract, before, version.block)
    const change = versions.slice(index).find(({ assumed }) => !assumed)
    return [
      {
        version,
        before,
        blocks: Ranges.span(version.block, after && after.block - Number(after.assumed)),
        status: unwatched.isEmpty ? 'reached' : isDue(coverage, contract, unwatched) ? 'soon reached' : 'lasting',
        disproved: version.readAt ? change !== undefined && change.block <= version.readAt.num : version.disproved,
      },
    ]
  })
}

const isDue = (coverage: Coverage, contract: string, blocks: Ranges): boolean =>
  coverage.due(coverage.entriesFor(contract)).minus(coverage.progress.snapshots).includes(blocks)

const isOpen = ({ status, disproved, version }: Assumption): boolean =>
  status === 'reached' || (status === 'lasting' && disproved !== version.disproved)

interface Reviewing {
  heads: HeadCheck
  findings: ReviewFindings
  signal: AbortSignal
}

/** Checks each assumed ABI against the history that is stored by now, and has what it got wrong decoded again. */
export async function reviewAssumedAbis(
  chain: Chain,
  { assumptions, coverage }: { assumptions: Assumption[]; coverage: Coverage },
  reviewing: Reviewing,
): Promise<void> {
  const { database, name } = chain
  const { findings } = reviewing
  for (const contract of new Set(assumptions.filter(isOpen).map(({ version }) => version.contract))) {
    await writeLocked(database, name, async (transaction) => {
      const now = await Coverage.read(transaction, name)
      for (;;) {
        // The newest first: a backfill that ran across it used the one before, so it is right only if it equals that.
        const open = (await assumptionsOf(transaction, name, contract, now)).findLast(isOpen)
        if (!open) return
        if ((await settle(chain, transaction, open)) === 'rewriting') findings.incomplete.add(contract)
      }
    })
  }
  for (const { status, version } of assumptions) {
    if (status === 'reached' || findings.incomplete.has(version.contract)) continue
    const isChecked = status === 'lasting' && (await checkReading(chain, version, coverage.progress.tip, reviewing))
    if (!isChecked) findings.undecided.add(version.contract)
  }
}

async function settle(
  { name, log }: Chain,
  transaction: Transaction,
  { version, before, blocks, status, disproved }: Assumption,
): Promise<'right' | 'rewriting'> {
  const { contract, block } = version
  if (status === 'reached') {
    await removeAssumedAbi(transaction, name, version)
    if (sameMark(version, before ?? NO_ABI)) return 'right'
    log.info(`the ABI assumed for ${contract} at block ${block} was not the true one, so its data is decoded again`)
  } else {
    await markDisproved(transaction, name, version, disproved)
    if (disproved) {
      log.warn(
        `the ABI of ${contract} in blocks ${blocks} is only assumed: ` +
          `the true one lies below the floor or in pruned blocks, so their data keeps raw`,
      )
    }
  }
  await requestRewrite(transaction, name, contract, blocks)
  return 'rewriting'
}

/**
 * Whether the stored blocks lead from an assumption to the head at which it was read, so that they would show a change.
 * One that was never read from a node, or on a branch since dropped, or from a node that lagged, is read anew.
 */
async function checkReading(
  chain: Chain,
  version: AbiVersion,
  tip: number,
  { heads, findings, signal }: Reviewing,
): Promise<boolean> {
  const { database, name, rpc } = chain
  const { contract, block, disproved, readAt } = version
  if (!rpc) return true
  if (readAt && readAt.num >= block - 1) {
    const verdict = await heads.verdictOn(readAt)
    if (verdict !== 'dropped') return readAt.num <= tip && (verdict === 'final' || verdict === 'stored')
  }
  await findings.overRpc([contract], async () => {
    const present = await readPresentAbi(rpc, contract, signal)
    if (present.readAt.num < block - 1 || present.readAt.id === readAt?.id) return
    await writeLocked(database, name, async (transaction) => {
      const current = await assumptionsOf(transaction, name, contract, await Coverage.read(transaction, name))
      const blocks = current.find((assumption) => assumption.version.block === block)?.blocks
      if (!blocks || current.some(isOpen)) return
      await removeAssumedAbi(transaction, name, version)
      await insertAbiVersion(transaction, name, { contract, block, sequence: ASSUMED, disproved, ...present })
      findings.incomplete.add(contract)
      if (abiHash(present.raw) !== version.hash) await requestRewrite(transaction, name, contract, blocks)
    })
  })
  return false
}

/**
 * A contract that has done nothing in the stored blocks still needs its ABI, for its tables and its GraphQL types.
 * Returns whether any was learnt.
 */
export async function learnMissingAbis(
  chain: Chain,
  coverage: Coverage,
  findings: ReviewFindings,
  signal: AbortSignal,
): Promise<boolean> {
  const { database, name, rpc } = chain
  const { tip } = coverage.progress
  if (!rpc) return false
  const contracts = new Set(
    coverage.whitelist.entries.filter(({ startBlock }) => startBlock <= tip).map(({ contract }) => contract),
  )
  contracts.delete('*')
  let hasLearnt = false
  for (const contract of contracts) {
    if (coverage.unwatchedSince(contract, undefined, tip + 1).isEmpty) continue
    const known = await abiVersionAt(database, name, contract, tip + 1)
    if (known && isDue(coverage, contract, coverage.unwatchedSince(contract, known, tip + 1))) continue
    await findings.overRpc([contract], async () => {
      if (!(await rpc.pinned((call) => getRawAbi(call, contract), signal))) return
      await abiAt(chain, contract, tip + 1, 'present', signal)
      hasLearnt = true
    })
  }
  return hasLearnt
}
