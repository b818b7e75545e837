// Who had approved a proposal of eosio.msig when it was executed.
//
// The problem: its row is deleted then, as a cancelled one's is, and a block's deltas keep only a row's last change.
// A proposal that is made and executed in one block has no delta at all, and one whose name is used again in that block
// has the delta of its successor.
//
// The idea: begin with the propose action if the block has it, and else with the row. Then apply the block's approvals
// up to the exec. To apply one that the row shows already changes nothing.
import { nameToBigInt } from '../../../antelope/name.js'
import { Refusal } from '../../../runtime/refusal.js'
import type { Context } from '../../api/context.js'
import { timeOf } from '../../history/action.js'

interface Level {
  actor: string
  permission: string
}

export type Approval = Level & { time: string }

export interface Approvals {
  requested_approvals: Approval[]
  provided_approvals: Approval[]
}

export interface Execution {
  global_sequence: string
  block_num: number
  proposer: string
  proposal_name: string
}

/** A row of `approvals2`, or of the older `approvals`, which keeps no times. */
export interface ApprovalsRow {
  scope: string
  row_key: string
  block_num: number
  data: Partial<Record<keyof Approvals, (Level | { level: Level; time: string })[]>>
}

type Step = Execution & { action: string; timestamp: string; level: Level; requested: Level[] }

export const MSIG = 'eosio.msig'
export const APPROVAL_TABLES = ['approvals', 'approvals2']
export const APPROVAL_ACTIONS = ['propose', 'approve', 'unapprove']
export const APPROVALS_FIELDS = 'scope row_key block_num data'
/** Only these parts of the data are read, since a proposed transaction may hold a whole contract. */
export const EXECUTION_FIELDS = `global_sequence block_num
  proposer: data(path: "proposer") proposal_name: data(path: "proposal_name")`

/** What the contract itself stores for an approval that has no time. */
const NO_TIME = '1970-01-01T00:00:00.000'

const OF_BLOCKS = `query HyperionApprovals($actions: actions_bool_exp!, $deltas: table_deltas_bool_exp!) {
  actions(where: $actions, order_by: {global_sequence: asc}) {
    ${EXECUTION_FIELDS} action timestamp level: data(path: "level") requested: data(path: "requested")
  }
  table_deltas(where: $deltas) { ${APPROVALS_FIELDS} }
}`

const EARLIER_ROW = `query HyperionEarlierApprovals($where: table_deltas_bool_exp!) {
  table_deltas(where: $where, order_by: {block_num: desc}, limit: 1) { ${APPROVALS_FIELDS} }
}`

export const ofMsig = ({ chain }: Context) => ({ chain: { _eq: chain }, contract: { _eq: MSIG } })
export const ofApprovals = (context: Context) => ({ ...ofMsig(context), table: { _in: APPROVAL_TABLES } })

export function approvalsIn({ scope, block_num, data }: ApprovalsRow): Approvals {
  const { requested_approvals: requested, provided_approvals: provided } = data
  if (!requested || !provided) throw unknownApprovals(scope, block_num)
  const flat = (list: typeof requested): Approval[] =>
    list.map((one) => ('level' in one ? { ...one.level, time: one.time } : { ...one, time: NO_TIME }))
  return { requested_approvals: flat(requested), provided_approvals: flat(provided) }
}

/** In the order of the executions. */
export async function approvalsAt(context: Context, executions: Execution[]): Promise<Approvals[]> {
  if (executions.length === 0) return []
  const block_num = { _in: [...new Set(executions.map((one) => one.block_num))] }
  const { actions, table_deltas } = await context.ask<{ actions: Step[]; table_deltas: ApprovalsRow[] }>(OF_BLOCKS, {
    actions: { ...ofMsig(context), action: { _in: APPROVAL_ACTIONS }, block_num },
    deltas: { ...ofApprovals(context), block_num },
  })
  const rows = new Map(table_deltas.map((row) => [`${row.block_num} ${row.scope} ${row.row_key}`, row]))
  const steps = new Map<string, Step[]>()
  for (const step of actions) steps.set(placeOf(step), [...(steps.get(placeOf(step)) ?? []), step])
  const found: Approvals[] = []
  for (const execution of executions) {
    const all = steps.get(placeOf(execution)) ?? []
    const before = all.filter((step) => BigInt(step.global_sequence) < BigInt(execution.global_sequence))
    const proposedAt = before.findLastIndex(isProposal)
    const proposal = before[proposedAt]
    let first: Approvals
    if (proposal) {
      const requested_approvals = proposal.requested.map((level) => ({ ...level, time: NO_TIME }))
      first = { requested_approvals, provided_approvals: [] }
    } else {
      const row = all.some(isProposal) ? await earlierRow(context, execution) : rows.get(placeOf(execution))
      if (!row) throw unknownApprovals(execution.proposer, execution.block_num)
      first = approvalsIn(row)
    }
    found.push(before.slice(proposedAt + 1).reduce(afterStep, first))
  }
  return found
}

const isProposal = ({ action }: Step): boolean => action === 'propose'
const keyOf = ({ proposal_name }: Execution): string => String(nameToBigInt(proposal_name ?? ''))
const placeOf = (step: Execution): string => `${step.block_num} ${step.proposer} ${keyOf(step)}`

async function earlierRow(context: Context, execution: Execution): Promise<ApprovalsRow | undefined> {
  const where = {
    ...ofApprovals(context),
    scope: { _eq: execution.proposer },
    row_key: { _eq: keyOf(execution) },
    block_num: { _lt: execution.block_num },
  }
  return (await context.ask<{ table_deltas: ApprovalsRow[] }>(EARLIER_ROW, { where })).table_deltas[0]
}

function afterStep(approvals: Approvals, { action, level, timestamp }: Step): Approvals {
  const lists = ['requested_approvals', 'provided_approvals'] as const
  const [from, to] = action === 'approve' ? lists : [lists[1], lists[0]]
  const rest = approvals[from].filter((one) => one.actor !== level.actor || one.permission !== level.permission)
  if (rest.length === approvals[from].length) return approvals
  return { ...approvals, [from]: rest, [to]: [...approvals[to], { ...level, time: timeOf(timestamp) }] }
}

const unknownApprovals = (proposer: string, block: number): Refusal =>
  new Refusal(
    'history-incomplete',
    `the approvals of a proposal by ${proposer} in block ${block} are not stored, or cannot be decoded`,
  )
