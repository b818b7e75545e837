import { type Column, memberOf, type Relation, relationshipOf, staysInBlock } from '../model/model.js'
import { BASE_MODEL } from '../model/relations.js'
import type { Selected } from '../query-tree.js'
import { given } from '../sql/conditions.js'
import type { AtPath } from '../sql/json-paths.js'

/** What the indexes of a large relation serve. The most useful come first. */
interface Served {
  filters: string[]
  orders: string[]
}

/** A column that a field filters or sorts by, with its operators or its direction. */
interface Use {
  /** That of the row, or of the related row, that has the column. */
  table: string
  /** As the client writes it, such as data.balance.amount. */
  name: string
  column?: Column
  value: unknown
}

type Holder = Pick<Relation, 'table' | 'members'> & Partial<Pick<Relation, 'relationships'>>

const BY_BLOCK = ['block_num', 'timestamp']
const SERVED: Record<string, Served> = {
  actions: {
    filters: [
      ...['account', 'contract', 'action', ...BY_BLOCK, 'global_sequence', 'transaction_id', 'parent'],
      ...['receiver', 'received', 'notified', 'authorization', 'data'],
    ],
    orders: ['global_sequence', ...BY_BLOCK],
  },
  blocks: { filters: [...BY_BLOCK, 'block_id', 'previous', 'irreversible'], orders: BY_BLOCK },
  transactions: { filters: ['transaction_id', 'block_num'], orders: ['block_num'] },
  table_deltas: {
    filters: ['block_num', 'contract', 'table', 'scope', 'primary_key', 'row_key'],
    orders: ['block_num'],
  },
  table_rows: {
    filters: ['contract', 'table', 'scope', 'primary_key', 'row_key', 'data'],
    orders: ['contract', 'table', 'scope', 'row_key'],
  },
}
const EQUALITIES = ['_eq', '_in']
const COMPARISONS = [...EQUALITIES, '_gt', '_gte', '_lt', '_lte']
const EVENT_FILTERS = ['actions', 'table_deltas']
const FILTERS_SUGGESTED = 4
const LARGE_OFFSET = 1000
const IN_APP = 'give the table in the schema app an index on what is filtered and sorted by, or ask for fewer rows'
const AT_BLOCK =
  'with at_block, only contract, table, scope, row_key and primary_key narrow what is read: ' +
  'filter by those, and sort by scope and row_key'

/** The index or the filter that would make a slow field quick, in words. It holds none of the client's values. */
export function indexAdvice(relation: Relation, field: Selected): string | undefined {
  if (relation.app) return IN_APP
  const lists = field.name === 'events' ? listsOfEvents(field) : [...listsIn(relation, field)]
  const faults = lists.flatMap(([relation, field]) => faultsOf(relation, field))
  if (faults.length > 0) return [...new Set(faults)].slice(0, 3).join('; ')
  const [large] = lists
  if (!large) return undefined
  if (field.name === 'events') return narrowing(...large)
  const filtersData = usesIn(large[0], large[1].args.where).some(({ name }) => name === 'data')
  const unlessOmitted = filtersData ? '; no index serves a filter on data if OMIT has data-index' : ''
  return `ask for fewer rows: use a smaller limit, or ${narrowing(...large)}${unlessOmitted}`
}

/** The filters of `events`, each as the list that it stands for. */
const listsOfEvents = ({ args, ...field }: Selected): [Relation, Selected][] =>
  EVENT_FILTERS.map((name) => [BASE_MODEL.get(name) as Relation, { ...field, args: { where: args[name] } }])

/** The field, and the lists within it, as far as they read large relations. */
function* listsIn(relation: Relation, field: Selected, isList = true): Generator<[Relation, Selected]> {
  if (isList && SERVED[relation.table]) yield [relation, field]
  for (const child of field.children.flatMap((one) => (one.name === 'nodes' ? one.children : one))) {
    const relationship = relationshipOf(relation, child.name.replace(/_aggregate$/, ''))
    const target = relationship && BASE_MODEL.get(relationship.target)
    // Those that lie in one block are never many.
    if (target) yield* listsIn(target, child, !relationship.on.some(([ours]) => ours === 'block_num'))
  }
}

function faultsOf(relation: Relation, field: Selected): string[] {
  const { where, order_by, distinct_on, at_block, offset } = field.args
  if (typeof at_block === 'number') return [AT_BLOCK]
  const { orders } = SERVED[relation.table] as Served
  const faults: string[] = []
  const narrow = narrowing(relation, field)
  const [order] = usesIn(relation, order_by).filter(({ name }) => name !== 'chain')
  if (order?.column?.path && !order.column.type.indexedPrefix) faults.push(...typedAdvice(relation, order))
  else if (order && order.name !== 'transaction_id' && !SERVED[order.table]?.orders.includes(order.name))
    faults.push(`no index gives the order of ${order.name}: sort by ${anyOf(orders)}, or ${narrow}`)
  for (const use of usesIn(relation, where).filter(({ name }) => name !== 'chain')) {
    const { table, name, column, value } = use
    const operators = given(value).map(([operator]) => operator)
    const served = operatorsServed(use) ?? operators
    const canBeServed = operators.some((operator) => served.includes(operator))
    if (column?.path && canBeServed) faults.push(...typedAdvice(relation, use))
    else if (!column?.path && !SERVED[table]?.filters.includes(name))
      faults.push(`no index serves a filter on ${name}: ${narrow}`)
    else if (!canBeServed) faults.push(`no index serves ${anyOf(operators)} on ${name}: use ${anyOf(served)}`)
  }
  if ((distinct_on as unknown[] | undefined)?.length) faults.push(`distinct_on reads every row that matches: ${narrow}`)
  if (Number(offset) >= LARGE_OFFSET)
    faults.push(`offset reads all the rows that it skips: page with _gt or _lt on ${anyOf(orders)}`)
  if (field.name.endsWith('_aggregate')) faults.push(`an aggregate reads every row that matches: ${narrow}`)
  return faults
}

/** Those that a column's index serves, if it has one. Undefined: all. */
function operatorsServed({ table, name, column, value }: Use): string[] | undefined {
  if (name === 'data' && (value as { _at?: AtPath })._at?._in) return undefined
  if (column?.type.scalar === 'jsonb' || column?.type.isList) return ['_contains']
  if (column?.type.indexedPrefix || ['account', 'receiver', 'block_id', 'previous'].includes(name)) return EQUALITIES
  if (name === 'received') return undefined
  if (name === 'transaction_id') return [...COMPARISONS, '_like']
  if (table === 'table_rows') return COMPARISONS
  if (['contract', 'action', 'table'].includes(name)) return undefined
  return ['scope', 'row_key'].includes(name) ? EQUALITIES : COMPARISONS
}

function typedAdvice({ only }: Relation, { name, column }: Use): string[] {
  if (column?.indexed) return []
  if (column?.awaitsIndex) return [`the index on ${name} is still being built`]
  const item = `{${only?.column}: ${only?.name}, indexes: [${column?.path}]}`
  return [`${name} has no index: add ${item} under ${only?.column}s in the mapping of ${only?.contract}`]
}

/** Suggests the filters that the field does not have yet. */
function narrowing({ table, only, members }: Relation, { args }: Selected): string {
  const used = [
    ...usesIn({ table, members }, args.where).map(({ name }) => name),
    ...(only ? ['contract', only.column] : []),
  ]
  const unused = (SERVED[table] as Served).filters.filter((name) => !used.includes(name))
  return unused.length > 0 ? `filter by ${anyOf(unused.slice(0, FILTERS_SUGGESTED))}` : 'narrow the filter'
}

/** For a filter or an order. It goes on into the related rows of the same block, as the planner does. */
function usesIn(holder: Holder, expression: unknown, prefix = ''): Use[] {
  const { table, relationships = [] } = holder
  return [expression].flat().flatMap((one) =>
    given(one).flatMap(([key, value]): Use[] => {
      if (['_and', '_or', '_not'].includes(key)) return usesIn(holder, value, prefix)
      const member = memberOf(holder, key)
      if (member?.kind === 'struct') return usesIn({ table, members: member.members }, value, `${prefix}${key}.`)
      const relationship = relationships.find(({ name }) => name === key)
      const target = relationship && staysInBlock(relationship) && BASE_MODEL.get(relationship.target)
      if (target) return usesIn(target, value)
      return [{ table, name: prefix + key, column: member?.kind === 'column' ? member : undefined, value }]
    }),
  )
}

const anyOf = (names: string[]): string =>
  names.length > 1 ? `${names.slice(0, -1).join(', ')} or ${names.at(-1)}` : names.join()
