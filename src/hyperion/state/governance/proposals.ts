import { bigIntToName, nameToBigInt } from '../../../antelope/name.js'
import type { Context } from '../../api/context.js'
import { badParameter, boolean, integer, list, name, optional } from '../../api/parameters.js'
import { defineRoute, type Values } from '../../api/route.js'
import { json } from '../../api/schema.js'
import { countLimit, TOTAL, totalOf, track } from '../../history/total.js'
import { requireLoaded } from '../loaded.js'
import {
  APPROVAL_ACTIONS,
  APPROVALS_FIELDS,
  type Approval,
  type Approvals,
  type ApprovalsRow,
  approvalsAt,
  approvalsIn,
  EXECUTION_FIELDS,
  type Execution,
  MSIG,
  ofApprovals,
  ofMsig,
} from './approvals.js'

const PARAMETERS = {
  proposer: optional(name('Who made the proposal.')),
  proposal: optional(name('Its name.')),
  account: optional(list(name('One of these was asked for an approval, and may have given it.'))),
  requested: optional(list(name('The approval of one of these is lacking.'))),
  provided: optional(list(name('One of these has approved it.'))),
  executed: optional(boolean('Only the executed proposals, or only the open ones.')),
  track,
  limit: optional(integer('How many proposals to give.', { cutTo: 1000 }), 50),
  skip: optional(integer('How many to pass over first.', { max: 10_000 }), 0),
}

type Asked = Values<typeof PARAMETERS>
type Count = { aggregate: { count: number } }

/** The closed proposals of an approver that one request looks at. */
const MOST_CANDIDATES = 5000

const QUERY = `query HyperionProposals(
  $open: table_rows_bool_exp!, $withOpen: Boolean!, $executed: actions_bool_exp!, $withExecuted: Boolean!
  $reach: Int!, $executedReach: Int, $counted: Int
) {
  open: table_rows(where: $open, order_by: {block_num: desc}, limit: $reach) @include(if: $withOpen) {
    ${APPROVALS_FIELDS}
  }
  openCount: table_rows_aggregate(where: $open, limit: $counted) @include(if: $withOpen) { aggregate { count } }
  executions: actions(where: $executed, order_by: {global_sequence: desc}, limit: $executedReach)
    @include(if: $withExecuted) { ${EXECUTION_FIELDS} }
  executedCount: actions_aggregate(where: $executed, order_by: {global_sequence: desc}, limit: $counted)
    @include(if: $withExecuted) { aggregate { count } }
}`

const CANDIDATES = `query HyperionCandidates($deltas: table_deltas_bool_exp!, $actions: actions_bool_exp!) {
  table_deltas(where: $deltas, limit: ${MOST_CANDIDATES + 1}) { scope row_key }
  actions(where: $actions, limit: ${MOST_CANDIDATES + 1}) { ${EXECUTION_FIELDS} }
}`

interface Data {
  open?: ApprovalsRow[]
  openCount?: Count
  executions?: Execution[]
  executedCount?: Count
}

const hasActor = (lists: string[], actors: string[]) => ({
  data: { _at: { path: lists.flatMap((list) => [`$.${list}.actor`, `$.${list}.level.actor`]), _in: actors } },
})

/** For each filter on approvers: the lists that it looks in, and the accounts that it looks for. */
function approverFilters({ account, requested, provided }: Asked): [(keyof Approvals)[], string[]][] {
  const filters: [(keyof Approvals)[], string[] | undefined][] = [
    [['requested_approvals', 'provided_approvals'], account],
    [['requested_approvals'], requested],
    [['provided_approvals'], provided],
  ]
  return filters.flatMap(([lists, actors]) => (actors ? [[lists, actors]] : []))
}

const rowsOf = (context: Context, { proposer, proposal }: Asked) => ({
  ...ofApprovals(context),
  ...(proposer && { scope: { _eq: proposer } }),
  ...(proposal && { row_key: { _eq: String(nameToBigInt(proposal)) } }),
})

const actionsOf = (context: Context, action: string, { proposer, proposal }: Asked) => ({
  ...ofMsig(context),
  action: { _eq: action },
  ...((proposer || proposal) && { data: { _contains: { proposer, proposal_name: proposal } } }),
})

/**
 * A filter for the executions that may concern some approvers. An exec does not name them, but its propose does, and
 * for a proposal from before the first stored block, its deleted row.
 */
async function candidatesOf(context: Context, asked: Asked, actors: string[]): Promise<object[]> {
  const { table_deltas, actions } = await context.ask<{ table_deltas: ApprovalsRow[]; actions: Execution[] }>(
    CANDIDATES,
    {
      deltas: {
        ...rowsOf(context, asked),
        present: { _eq: false },
        ...hasActor(['requested_approvals', 'provided_approvals'], actors),
      },
      actions: { _and: [actionsOf(context, 'propose', asked), hasActor(['requested'], actors)] },
    },
  )
  if (Math.max(table_deltas.length, actions.length) > MOST_CANDIDATES)
    throw badParameter('executed', `must be false, or proposer given: ${actors} had over ${MOST_CANDIDATES} proposals`)
  const all = [
    ...actions,
    ...table_deltas.map(({ scope, row_key }) => ({ proposer: scope, proposal_name: bigIntToName(BigInt(row_key)) })),
  ]
  return (['proposer', 'proposal_name'] as const).map((field) => ({
    data: { _at: { path: [field], text: { _in: [...new Set(all.map((one) => one[field]))] } } },
  }))
}

async function requireMsig(context: Context, { proposer, executed }: Asked): Promise<void> {
  const stored = await context.stored()
  const rows = { contract: MSIG, table: 'approvals2', scope: proposer, whole: true }
  if (executed !== true) await requireLoaded(context, rows)
  if (executed === false) return
  stored.requireDeltas(rows)
  for (const action of ['exec', ...APPROVAL_ACTIONS]) stored.requireActions({ contract: MSIG, action, whole: true })
}

async function findProposals(asked: Asked, context: Context): Promise<object> {
  await requireMsig(context, asked)
  const { executed, track, skip, limit } = asked
  const filters = approverFilters(asked)
  const actors = executed === false ? undefined : filters[0]?.[1]
  const candidates = actors && (await candidatesOf(context, asked, actors))
  const data = await context.ask<Data>(QUERY, {
    open: { ...rowsOf(context, asked), _and: filters.map((filter) => hasActor(...filter)) },
    withOpen: executed !== true,
    executed: { ...actionsOf(context, 'exec', asked), _and: candidates },
    withExecuted: executed !== false,
    reach: skip + limit,
    executedReach: candidates ? null : skip + limit,
    counted: countLimit(track),
  })
  const approvals = new Map<Execution, Approvals>()
  const readApprovals = async (some: Execution[]): Promise<void> => {
    for (const [index, one] of (await approvalsAt(context, some)).entries())
      approvals.set(some[index] as Execution, one)
  }
  let { executions = [] } = data
  if (candidates) {
    await readApprovals(executions)
    const has = (one: Execution, list: keyof Approvals, actors: string[]): boolean =>
      approvals.get(one)?.[list].some(({ actor }: Approval) => actors.includes(actor)) ?? false
    executions = executions.filter((one) =>
      filters.every(([lists, actors]) => lists.some((list) => has(one, list, actors))),
    )
  }
  const page = [...(data.open ?? []), ...executions].sort((a, b) => b.block_num - a.block_num).slice(skip, skip + limit)
  if (!candidates) await readApprovals(page.filter((one) => 'proposer' in one))
  const count =
    (data.openCount?.aggregate.count ?? 0) +
    (candidates ? executions.length : (data.executedCount?.aggregate.count ?? 0))
  return {
    query_time: null,
    cached: false,
    total: track > 0 ? totalOf(count, track) : undefined,
    proposals: page.map((one) => {
      const [proposer, key] =
        'proposer' in one ? [one.proposer, nameToBigInt(one.proposal_name)] : [one.scope, BigInt(one.row_key)]
      return {
        proposer,
        proposal_name: bigIntToName(key),
        primary_key: String(key),
        block_num: one.block_num,
        executed: 'proposer' in one,
        ...('proposer' in one ? approvals.get(one) : approvalsIn(one)),
      }
    }),
  }
}

const APPROVALS = json.array(
  json.object({ actor: json.string(), permission: json.string(), time: json.string('1970 stands for none.') }),
)

export const getProposals = defineRoute({
  path: '/v2/state/get_proposals',
  methods: ['GET'],
  summary: 'Proposals of eosio.msig, the last changed first',
  description: 'The open proposals and the executed ones. A cancelled proposal is neither, and is left out.',
  parameters: PARAMETERS,
  answer: json.object(
    {
      query_time: { type: 'null' },
      cached: json.boolean('Always false.'),
      proposals: json.array(
        json.object({
          proposer: json.string(),
          proposal_name: json.string(),
          primary_key: json.string('Its name as a number.'),
          block_num: json.integer('The block in which it was executed, or last changed.'),
          executed: json.boolean(),
          requested_approvals: APPROVALS,
          provided_approvals: APPROVALS,
        }),
      ),
    },
    { total: TOTAL },
  ),
  handle: findProposals,
})
