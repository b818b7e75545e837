import { Refusal } from '../../runtime/refusal.js'
import type { ColumnType } from '../model/column-types.js'
import type { Model, Relation, Relationship } from '../model/model.js'
import { followsTheClock } from '../model/times.js'
import { CLOCK, type Dependency } from './dependencies.js'

export interface Parameter {
  type: string
  text: string | null
}

const MOST_PARAMETERS = 10_000

/** One SQL statement in the making: its parameters, and the changes that can alter its result. */
export class Statement {
  readonly parameters: Parameter[] = []
  readonly dependencies: Dependency[] = []
  private aliases = 0

  constructor(
    readonly model: Model,
    readonly mostRows: number,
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
  join({ on }: Relationship, row: string, target: string): string {
    return on.map(([ours, theirs]) => `${target}."${theirs}" = ${row}."${ours}"`).join(' AND ')
  }

  parameter(type: string, text: string | null): string {
    if (text?.includes('\0'))
      throw new Refusal('data-exception', 'a value holds a NUL character, which no stored text does')
    if (this.parameters.length === MOST_PARAMETERS)
      throw new Refusal('size-limit-exceeded', `the query has more than ${MOST_PARAMETERS} values: use _in`)
    return `$${this.parameters.push({ type, text })}::${type}`
  }

  value(type: ColumnType, value: unknown): string {
    if (type.fromTime && followsTheClock(value)) {
      this.dependencies.push({ table: CLOCK, pinned: {} })
      return type.fromTime(this.parameter('timestamptz', String(value)))
    }
    return this.parameter(type.sql, type.isList ? namesText(value as string[]) : textOf(type, value))
  }

  list(type: ColumnType, values: unknown[] | undefined): string {
    if (type.fromTime && values?.some(followsTheClock)) this.dependencies.push({ table: CLOCK, pinned: {} })
    return this.parameter(`${type.sql}[]`, values ? arrayText(values.map((value) => textOf(type, value))) : null)
  }
}

function textOf(type: ColumnType, value: unknown): string {
  if (type.scalar === 'jsonb' || typeof value === 'object') return JSON.stringify(value)
  return type.input?.(String(value)) ?? String(value)
}

const arrayText = (items: string[]): string => `{${items.map((item) => `"${item.replace(/["\\]/g, '\\$&')}"`).join()}}`

/** Older Hasuras took an array only as Postgres writes it, "{alice,bob}". No name has a brace, so that is clear. */
const namesText = (names: string[]): string =>
  names.length === 1 && names[0]?.startsWith('{') ? names[0] : arrayText(names)

export const allOf = (conditions: string[]): string =>
  conditions.length === 0 ? 'true' : `(${conditions.join(' AND ')})`
