import type { Range } from '../../runtime/ranges.js'
import { Refusal } from '../../runtime/refusal.js'
import type { GapRow } from '../../store/relations.js'
import type { Entry } from '../../whitelist/manifest.js'
import { fits } from '../../whitelist/matcher.js'
import { STATUS_FIELD, type Status } from './stored-action.js'

/** Blocks that may have had wanted actions which are not stored. */
export interface Gap extends Range {
  reason: GapRow['reason'] | 'pruned' | 'restored'
  /** Set if only one entry lacks them. */
  contract: string | null
}

/** What `COVERAGE_FIELDS` gives. Ask for it together with the rows, so that both are of one snapshot. */
export interface Coverage {
  sync_status: [Status]
  block_gaps: Omit<GapRow, 'chain'>[]
  whitelists: Pick<Entry, 'contract' | 'actions' | 'startBlock'>[]
}

export const COVERAGE_FIELDS = `${STATUS_FIELD}
  block_gaps(where: {chain: {_eq: $chain}}) { first_block last_block reason contract }
  whitelists(where: {chain: {_eq: $chain}}) { contract actions startBlock: start_block }`

const CAUSES: Record<Gap['reason'], string> = {
  missing: 'they are being fetched, so try again later',
  unavailable: 'no SHiP endpoint holds them',
  skipped: 'INDEX_FROM_BLOCK has skipped them',
  pruned: 'they have been pruned',
  restored: 'a restored node sent them without their actions',
}

/**
 * The gaps in the actions of some contracts (by default all), the lowest first. What lies under the floor or under an
 * entry's start was never asked for, and is no gap.
 */
export function gapsIn({ sync_status: [status], block_gaps, whitelists }: Coverage, contracts = ['*']): Gap[] {
  const { floor_block, first_block, retained_floor, blocks_without_actions } = status
  const bearsOnActions = (contract: string): boolean =>
    whitelists.some((entry) => fits(entry.contract, contract) && entry.actions.length > 0) &&
    contracts.some((one) => fits(one, contract) || contract === '*')
  const listed = block_gaps
    .filter(({ contract, reason }) => contract === null || (reason !== 'skipped' && bearsOnActions(contract)))
    .map(({ first_block: first, last_block: last, reason, contract }): Gap => ({ first, last, reason, contract }))
  const restored = blocks_without_actions
    .filter((block) => block > Math.min(first_block ?? block, floor_block ?? block))
    .map((block): Gap => ({ first: block, last: block, reason: 'restored', contract: null }))
  const asked = Math.min(floor_block ?? 1, ...whitelists.flatMap(({ startBlock }) => startBlock || []))
  // A floor that was raised over stored blocks no longer tells where history began.
  const start = first_block === retained_floor && first_block < asked ? 1 : asked
  const pruned: Gap = { first: start, last: retained_floor - 1, reason: 'pruned', contract: null }
  return [...(start < retained_floor ? [pruned] : []), ...listed, ...restored].sort((a, b) => a.first - b.first)
}

/** One that is not being filled comes first, since to wait for the others would be in vain. */
export function gapWithin(gaps: Gap[], { first, last }: Range): Gap | undefined {
  const met = gaps.filter((gap) => Math.max(gap.first, first) <= Math.min(gap.last, last))
  return met.find(({ reason }) => reason !== 'missing') ?? met[0]
}

/** `wayOn` tells how to get past a gap that is not being filled. */
export function refusalAt({ first, last, reason, contract }: Gap, wayOn?: string): Refusal {
  const whose = contract === null ? 'this server' : `the whitelist entry for '${contract}'`
  const message = `${whose} lacks the blocks ${first} to ${last}, which may hold what you ask for: ${CAUSES[reason]}`
  if (reason === 'missing') return new Refusal('not-ready', message)
  return new Refusal('history-incomplete', wayOn ? `${message}. ${wayOn}` : message)
}
