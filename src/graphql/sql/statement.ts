import type { Query } from '../../postgres/read-pool.js'
import { type Range, Ranges } from '../../runtime/ranges.js'
import { Refusal } from '../../runtime/refusal.js'
import { fromCoordinator, onShards } from '../../store/shards/on-shards.js'
import { literal } from '../../store/state/typed-fields.js'
import { type ColumnType, TYPES } from '../model/column-types.js'
import { HISTORY, type Model, type Relation, type Relationship, staysInBlock } from '../model/model.js'
import { followsTheClock } from '../model/times.js'
import { CLOCK, type Dependency } from './dependencies.js'

export interface Parameter {
  type: string
  text: string | null
}

/** What the planner last saw. It only saves work, and so may be out of date. */
export interface HistorySize {
  /** The time until which history is taken to have few partitions. */
  smallUntil: number
}

/**
 * Ends a SELECT whose plan is made apart from the statement around it, with no condition pushed into it. A limit that
 * Postgres cannot see makes it expect a tenth of the rows to be read, and so prefer an index to a sort or a full scan.
 */
export const FENCE = 'LIMIT (SELECT NULL::bigint)'

const MOST_PARAMETERS = 10_000
/** The protocol counts them in 16 bits. */
const MOST_PLANNED_PARAMETERS = 65_535

/** Where history is sharded, each part of a statement runs on one of these. */
export type Site = 'coordinator' | 'shard'

/** One SQL statement in the making: its parameters, and the changes that can alter its result. */
export class Statement {
  readonly parameters: Parameter[] = []
  readonly dependencies: Dependency[] = []
  /** Set if it is known where its rows of history lie. Postgres then leaves out the other partitions. */
  blocks: Ranges | undefined
  /** Where the part that is being written runs. Undefined unless history is sharded. */
  site: Site | undefined
  protected readonly mostParameters: number = MOST_PARAMETERS
  private aliases = 0

  constructor(
    readonly model: Model,
    readonly mostRows: number,
    readonly historySize: HistorySize = { smallUntil: 0 },
  ) {}

  get values(): (string | null)[] {
    return this.parameters.map(({ text }) => text)
  }

  alias(): string {
    return `t${this.aliases++}`
  }

  relation(name: string): Relation {
    return this.model.get(name) as Relation
  }

  /** The condition that joins a relationship's target to its row. */
  join(relationship: Relationship, row: string, target: string): string {
    const ourValue = (name: string): string =>
      staysInBlock(relationship) ? `${row}."${name}"` : this.outer(`${row}."${name}"`, 'text')
    const pairs = relationship.on.map(([ours, theirs]) => `${target}."${theirs}" = ${ourValue(ours)}`)
    const bounds = this.blocks && staysInBlock(relationship) ? [isAmong(`${target}.`, this.blocks.parts)] : []
    return [...pairs, ...bounds].join(' AND ')
  }

  /** A condition in constants, by which Postgres rules out partitions before it plans or locks them. */
  inBlocks(prefix: string, chain: string, blocks: readonly Range[]): string {
    const onShard = this.alsoOnShard(prefix, chain, blocks)
    return `(${prefix}chain = ${literal(chain)} AND ${isAmong(prefix, blocks)}${onShard})`
  }

  /**
   * To follow a condition that keeps to some blocks. A shard has partitions by chain and block together, and Postgres
   * rules those out only where it finds both columns in one branch of an OR.
   */
  alsoOnShard(prefix: string, chain: string, blocks: readonly Range[]): string {
    const { first, last } = Ranges.of(blocks)
    if (this.site !== 'shard' || first === undefined) return ''
    const [column, name] = [`${prefix}chain`, literal(chain)]
    const side = (than: string, block: unknown): string =>
      ` AND (${column} ${than}= ${name} AND ${prefix}block_num ${than}= ${block} OR ${column} ${than} ${name})`
    return side('>', first) + side('<', last)
  }

  /** Whether the relation's rows have to be fetched from the shards. */
  gathers({ table }: Relation): boolean {
    return this.site === 'coordinator' && HISTORY.includes(table)
  }

  /** Whether the part that is being written cannot reach the relation, which only the coordinator has. */
  lacks({ table }: Relation): boolean {
    return this.site === 'shard' && !HISTORY.includes(table)
  }

  /** Writes a part that runs elsewhere. */
  at<Built>(site: Site, build: () => Built): Built {
    const before = this.site
    this.site &&= site
    const built = build()
    this.site = before
    return built
  }

  /** A SELECT of history. On the coordinator, that has the rows which it gives on every shard, with these columns. */
  gather(columns: string, select: () => string, blocks: Ranges | string | undefined = this.blocks): string {
    return this.site === 'coordinator' ? onShards(columns, this.at('shard', select), blocks) : select()
  }

  /** Within `gather`: a value of the statement around it. */
  outer(expression: string, type: string): string {
    return this.site === 'shard' ? fromCoordinator(expression, type) : expression
  }

  /** The same statement, to be begun at a site if the snapshot's history is sharded. */
  from(site: Site, { isSharded }: Pick<Query, 'isSharded'>): this {
    this.site = isSharded ? site : undefined
    return this
  }

  /** A blank statement under the same model and limits. */
  another(): Statement {
    return new Statement(this.model, this.mostRows, this.historySize)
  }

  parameter(type: string, text: string | null): string {
    if (text?.includes('\0'))
      throw new Refusal('data-exception', 'a value holds a NUL character, which no stored text does')
    if (this.parameters.length === this.mostParameters)
      throw new Refusal('size-limit-exceeded', `the query has more than ${this.mostParameters} values: use _in`)
    return `$${this.parameters.push({ type, text })}::${type}`
  }

  value(type: ColumnType, value: unknown): string {
    if (type.fromTime && followsTheClock(value)) {
      this.dependencies.push({ table: CLOCK, pinned: {} })
      return type.fromTime(this.parameter('timestamptz', String(value)))
    }
    if (type === TYPES.names) return this.parameter(type.sql, namesText(value as string[]))
    const items = type.isList && (value as unknown[]).map((item) => textOf(type, item))
    return this.parameter(type.sql, items ? arrayText(items) : textOf(type, value))
  }

  list(type: ColumnType, values: unknown[] | undefined): string {
    if (type.fromTime && values?.some(followsTheClock)) this.dependencies.push({ table: CLOCK, pinned: {} })
    return this.parameter(`${type.sql}[]`, values ? arrayText(values.map((value) => textOf(type, value))) : null)
  }

  /** A list of values that are in Postgres's format already. */
  texts(type: string, texts: string[]): string {
    return this.parameter(`${type}[]`, arrayText(texts))
  }
}

/** The planner repeats a filter for each partition, and adds values of its own. Neither counts against the client. */
export class PlannedStatement extends Statement {
  protected override readonly mostParameters = MOST_PLANNED_PARAMETERS
  private readonly placeholders = new Map<string, string>()

  constructor({ model, mostRows, historySize }: Statement) {
    super(model, mostRows, historySize)
  }

  override parameter(type: string, text: string | null): string {
    const key = text === null ? type : `${type} ${text}`
    const placeholder = this.placeholders.get(key) ?? super.parameter(type, text)
    this.placeholders.set(key, placeholder)
    return placeholder
  }
}

function isAmong(prefix: string, blocks: readonly Range[]): string {
  const singles = blocks.filter(({ first, last }) => first === last).map(({ first }) => first)
  const runs = blocks.filter(({ first, last }) => first < last)
  const conditions = [
    ...(singles.length > 0 ? [`${prefix}block_num IN (${singles.join()})`] : []),
    ...runs.map(({ first, last }) => `${prefix}block_num BETWEEN ${first} AND ${last}`),
  ]
  return `(${conditions.join(' OR ') || 'false'})`
}

export function textOf(type: ColumnType, value: unknown): string {
  if (type.scalar === 'jsonb' || typeof value === 'object') return JSON.stringify(value)
  return type.input?.(String(value)) ?? String(value)
}

const arrayText = (items: string[]): string => `{${items.map((item) => `"${item.replace(/["\\]/g, '\\$&')}"`).join()}}`

/** Older Hasuras took an array only as Postgres writes it, "{alice,bob}". No name has a brace, so that is clear. */
const namesText = (names: string[]): string =>
  names.length === 1 && names[0]?.startsWith('{') ? names[0] : arrayText(names)

export const allOf = (conditions: string[]): string =>
  conditions.length === 0 ? 'true' : `(${conditions.join(' AND ')})`
