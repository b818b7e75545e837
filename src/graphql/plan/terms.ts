import type { Arguments } from '../arguments.js'
import {
  type Member,
  type Model,
  memberOf,
  type Relation,
  type Relationship,
  relationshipOf,
  staysInBlock,
} from '../model/model.js'
import { given, type Received } from '../sql/conditions.js'

/** A condition on one column, or on a field of typed data. */
export interface Test {
  kind: 'test'
  /** Such as `contract`, or `account`. For a field of typed data it is `data`. */
  name: string
  /** The members from the column down to the field. The filter `account` has none. */
  members: Member[]
  operator: string
  value: unknown
  /** For `recv_sequence`: whose it is. */
  receiver?: string
}

export interface Choice {
  kind: 'choice'
  branches: { where: unknown; terms: Term[] }[]
}

/** Some row of the same block meets `where`. */
export interface Related {
  kind: 'related'
  relationship: Relationship
  target: Relation
  where: unknown
  terms: Term[]
}

export type Term = Test | Choice | Related

const OPPOSITES: Record<string, string> = {
  _eq: '_neq',
  _neq: '_eq',
  _in: '_nin',
  _nin: '_in',
  _lt: '_gte',
  _lte: '_gt',
  _gt: '_lte',
  _gte: '_lt',
}

/** Things that are true of every row that meets `where`. What would not help to find the rows is left out. */
export function termsOf(model: Model, relation: Relation, where: unknown, within: Member[] = []): Term[] {
  const inner = (value: unknown): Term[] => termsOf(model, relation, value, within)
  const holder = within.at(-1)
  return given(where).flatMap(([name, value]): Term[] => {
    if (name === '_and') return (value as unknown[]).flatMap(inner)
    if (name === '_not') return inner(opposite(value))
    if (name === '_or') {
      const inPlace = (one: unknown): unknown => within.reduceRight((all, { name }) => ({ [name]: all }), one)
      const branches = (value as unknown[]).map((one) => ({ where: inPlace(one), terms: inner(one) }))
      return branches.length === 1 ? (branches[0]?.terms ?? []) : [{ kind: 'choice', branches }]
    }
    const member = memberOf(holder?.kind === 'struct' ? holder : relation, name)
    if (member?.kind === 'struct') return termsOf(model, relation, value, [...within, member])
    if (member || name === 'account') {
      const members = member ? [...within, member] : []
      return given(value).map(([operator, value]) => test(members[0]?.name ?? name, operator, value, members))
    }
    if (name === 'received' && relation.table === 'actions') return termsOfReceived(value as Received)
    const relationship = relationshipOf(relation, name)
    if (!relationship || !staysInBlock(relationship)) return []
    const target = model.get(relationship.target) as Relation
    return [{ kind: 'related', relationship, target, where: value, terms: termsOf(model, target, value) }]
  })
}

const termsOfReceived = ({ by, recv_sequence }: Received): Test[] => [
  test('received', '_eq', by),
  ...given(recv_sequence).map(([operator, value]) => ({ ...test('recv_sequence', operator, value), receiver: by })),
]

export const test = (name: string, operator: string, value: unknown, members: Member[] = []): Test => ({
  kind: 'test',
  name,
  members,
  operator,
  value,
})

/** A condition that holds wherever `where` is false. */
function opposite(where: unknown): Arguments {
  const [only, ...others] = given(where)
  if (!only) return {}
  if (others.length > 0) return { _or: given(where).map(([name, value]) => opposite({ [name]: value })) }
  const [name, value] = only
  if (name === '_not') return value as Arguments
  // This filter has no operator for the opposite.
  if (name === 'account') return {}
  if (name === '_or') return { _and: (value as unknown[]).map(opposite) }
  if (name === '_and') return { _or: (value as unknown[]).map(opposite) }
  const [comparison, ...more] = given(value)
  const operator = comparison && Object.hasOwn(OPPOSITES, comparison[0]) && OPPOSITES[comparison[0]]
  const isOperand = typeof comparison?.[1] !== 'object' || Array.isArray(comparison[1])
  return operator && isOperand && more.length === 0 ? { [name]: { [operator]: comparison[1] } } : {}
}

/** The values of an `_eq` or an `_in`. */
export const equalTo = ({ operator, value }: Test): unknown[] | undefined =>
  operator === '_eq' ? [value] : operator === '_in' ? (value as unknown[]) : undefined

/** Lists of values, such that a row has one of each list. `pick` gives the lists that follow from one test. */
export function required<Value>(terms: Term[], pick: (test: Test) => Value[][]): Value[][] {
  return terms.flatMap((term) => {
    if (term.kind !== 'choice') return term.kind === 'test' ? pick(term) : []
    const shortest = term.branches.map(({ terms }) => required(terms, pick).sort((a, b) => a.length - b.length)[0])
    return shortest.every((values) => values !== undefined) ? [[...new Set(shortest.flat())]] : []
  })
}

/** The only values that a column can have, as the client wrote them. Undefined if it could have any. */
export function pinned(terms: Term[], column: string): unknown[] | undefined {
  const lists = required(terms, (test) => {
    const values = test.name === column && test.members.length <= 1 ? equalTo(test) : undefined
    return values ? [[...new Set(values)]] : []
  })
  // One value can be written in two ways, so the lists are not intersected.
  return lists.sort((a, b) => a.length - b.length)[0]
}
