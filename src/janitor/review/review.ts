import type { Chain } from '../../indexer/chain.js'
import type { Session } from '../../store/database.js'
import { lastFork } from '../../store/forks/fork-log.js'
import { raiseLowerBound } from '../../store/gaps/block-audit.js'
import { Coverage } from '../../store/gaps/coverage.js'
import { type AbiVersion, listAssumedAbis } from '../../store/history/abi-versions.js'
import { readSnapshot, writeLocked } from '../../store/progress/progress.js'
import { listReady, setReady } from '../../store/progress/readiness.js'
import { listTables } from '../../store/state/state-loads.js'
import { listReads } from '../../store/state/state-reads.js'
import type { Entry } from '../../whitelist/manifest.js'
import { learnMissingAbis, readAssumptions, reviewAssumedAbis } from '../abis/assumed-abis.js'
import { findUnnoticedSnapshots } from '../gaps/replace-snapshots.js'
import { checkReads, planStateLoads } from '../state/state-plan.js'
import { HeadCheck } from './head-check.js'
import { ReviewFindings } from './review-findings.js'

type ReviewInput = Awaited<ReturnType<typeof readInput>>

/**
 * Works out what the stored blocks imply: wrong ABIs, state to load, entries that are ready. Returns whether all are.
 * A failure of RPC is thrown last, when all that can be done without it is done.
 */
export async function review(chain: Chain, signal: AbortSignal): Promise<boolean> {
  const findings = new ReviewFindings()
  let input = await readInput(chain)
  if (input.coverage.progress.tip === 0) return false
  if (!input.coverage.progress.snapshots_known) {
    await findUnnoticedSnapshots(chain, signal)
    input = await readInput(chain)
  }
  await raiseLowerBound(chain.database, chain.name)
  if (await learnMissingAbis(chain, input.coverage, findings, signal)) input = await readInput(chain)
  const heads = new HeadCheck(chain, input.coverage.progress.irreversible, findings, signal)
  await reviewAssumedAbis(chain, input, { heads, findings, signal })
  await checkReads(chain, input.reads, heads, findings)
  await planStateLoads(chain, input, findings, signal)
  for (const contract of input.coverage.rewrites.keys()) if (contract !== '*') findings.incomplete.add(contract)
  const allReady = !signal.aborted && (await markReady(chain, input, findings))
  if (findings.failure) throw findings.failure
  return allReady
}

/**
 * One state of the database, so that all that is complete in it has its consequences drawn before it is called ready.
 */
function readInput({ database, name }: Chain) {
  return readSnapshot(database, async (session) => {
    const coverage = await Coverage.read(session, name)
    return {
      coverage,
      assumptions: await readAssumptions(session, name, coverage),
      tables: await listTables(session, name),
      reads: await listReads(session, name),
      fork: await lastFork(session, name),
      ready: await listReady(session, name),
    }
  })
}

async function markReady(chain: Chain, input: ReviewInput, findings: ReviewFindings): Promise<boolean> {
  const { database, name, log } = chain
  const { coverage, ready } = input
  const { tip, node_irreversible, whitelist_version, wanted, floor_is_set, snapshots } = coverage.progress
  const changes: [Entry, boolean][] = []
  let allReady = true
  for (const ranges of coverage.entries) {
    const { appId, contract } = ranges.entry
    const isAmong = (contracts: Set<string>): boolean =>
      contract === '*' ? contracts.size > 0 : contracts.has(contract)
    const was = ready.some((entry) => entry.appId === appId && entry.contract === contract)
    const isComplete = coverage.lackedBy(ranges).isEmpty && !isAmong(findings.incomplete)
    // An entry becomes ready once the head is reached, and then stays so through a passing lag.
    const is = isComplete && (was || (tip >= node_irreversible && !isAmong(findings.undecided)))
    if (is !== was) changes.push([ranges.entry, is])
    allReady &&= is
  }
  if (changes.length === 0) return allReady
  const made = await writeLocked(database, name, async (transaction, progress) => {
    if (progress.whitelist_version !== whitelist_version) return []
    const wantsMore = !wanted.includes(progress.wanted) || progress.floor_is_set !== floor_is_set
    const isStale = wantsMore || !progress.snapshots.equals(snapshots) || (await hasNewDoubts(transaction, name, input))
    const valid = changes.filter(([, is]) => !(is && isStale))
    for (const [entry, is] of valid) await setReady(transaction, entry, is)
    return valid
  })
  for (const [{ contract }, is] of made) if (is) log.info(`the history and state of ${contract} are ready`)
  return allReady && made.length === changes.length
}

/** Whether there has been a fork since the input was read, or another ABI has been assumed. */
async function hasNewDoubts(session: Session, chain: string, { fork, assumptions }: ReviewInput): Promise<boolean> {
  const place = ({ contract, block }: AbiVersion): string => `${contract} ${block}`
  const reviewed = new Set(assumptions.map(({ version }) => place(version)))
  const assumed = await listAssumedAbis(session, chain)
  return assumed.some((version) => !reviewed.has(place(version))) || (await lastFork(session, chain)) !== fork
}
