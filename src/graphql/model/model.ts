import type { ColumnType } from './column-types.js'

interface Named {
  name: string
  description: string
  /** Its SQL, from that of the row or the struct that holds it. */
  sql(holder: string): string
}

export interface Column extends Named {
  kind: 'column'
  type: ColumnType
  nullable: boolean
  /** The SQL of what clients see, from that of the row, if it cannot be had from the value that is compared. */
  shown?(row: string): string
  /** Whether OMIT can leave it out, so that to read it may be an error. */
  isOmissible?: boolean
  /** Set for a typed field that can have an index: how a mapping names it. */
  path?: string
  /** Whether it has that index, which goes on with the relation's own order. */
  indexed?: boolean
  /** Whether a mapping asks for the index, and it is not known to be built yet. */
  awaitsIndex?: boolean
  /** Set for a field of typed data that is stored just as it is read: the JSON keys that lead to it. */
  keys?: string[] | undefined
}

/** Typed contract data: jsonb that is read field by field, and is null unless it `fits`. */
export interface Struct extends Named {
  kind: 'struct'
  members: Member[]
  fits(value: string): string
}

/** A jsonb array of typed items. It filters and sorts as JSON. */
export interface List extends Named {
  kind: 'list'
  item: Member
}

export type Member = Column | Struct | List

export interface Relationship {
  name: string
  description: string
  target: string
  cardinality: 'one' | 'maybe' | 'many'
  /** Our column and the target's. */
  on: [string, string][]
}

/** Something that can be queried. The schema and the SQL are both made from this. */
export interface Relation {
  name: string
  description: string
  /** The name by which results depend on it. For one of our own, that is the SQL relation, as it is announced. */
  table: string
  members: Member[]
  relationships: Relationship[]
  /** The columns that tell rows apart, in the order of a result without order_by. */
  order: string[]
  /** The arguments of its _by_pk field. */
  key?: string[]
  /** Set for a typed contract's table or action. */
  only?: { contract: string; column: 'table' | 'action'; name: string }
  /** Set for a relation of the schema `app`. The names of its columns mean nothing to the compiler. */
  app?: {
    /** The SQL of its rows. */
    source: string
    /** The tables that are locked before it is read. */
    tables: string[]
    readsChainData: boolean
    /** Whether its rows come in an order of their own, which holds unless another is asked for. */
    isSorted: boolean
  }
}

export type Model = Map<string, Relation>

/** The relations whose rows belong to a block, and are partitioned by it. */
export const HISTORY = ['blocks', 'transactions', 'actions', 'table_deltas']
/** The columns of history that never fall from one block of a chain to the next. */
export const RISING_WITH_BLOCKS = ['block_num', 'global_sequence', 'timestamp']

export const sourceOf = ({ table, app }: Relation): string => app?.source ?? `public.${table}`

export const staysInBlock = ({ on }: Relationship): boolean => on.some(([ours]) => ours === 'block_num')

export const memberOf = (holder: { members: Member[] }, name: string): Member | undefined =>
  holder.members.find((member) => member.name === name)
export const columnOf = (relation: Relation, name: string): Column => memberOf(relation, name) as Column
export const relationshipOf = (relation: Relation, name: string): Relationship | undefined =>
  relation.relationships.find((one) => one.name === name)

export const AGGREGATES = [
  'avg',
  'max',
  'min',
  'stddev',
  'stddev_pop',
  'stddev_samp',
  'sum',
  'var_pop',
  'var_samp',
  'variance',
]

/** The members to which an aggregate function applies. */
export function aggregated(members: Member[], operation: string): Member[] {
  return members.flatMap((member): Member[] => {
    if (member.kind === 'column')
      return (operation === 'min' || operation === 'max' ? member.type.isOrdered : member.type.isNumber) ? [member] : []
    const inner = member.kind === 'struct' ? aggregated(member.members, operation) : []
    return member.kind === 'struct' && inner.length > 0 ? [{ ...member, members: inner }] : []
  })
}
