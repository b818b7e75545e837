import type { ColumnType } from '../../model/column-types.js'
import { type Column, columnOf, type Relation } from '../../model/model.js'

/** A value that a shard works out and the coordinator goes on with. `type` has its collation too. */
export interface Carried {
  sql: string
  type: string
}

export const carriedType = ({ sql, sortsByLocale }: ColumnType): string =>
  sql.startsWith('text') && !sortsByLocale ? `${sql} COLLATE "C"` : sql

export const withoutCollation = (type: string): string => type.split(' ')[0] as string

export const carried = (column: Column, holder: string): Carried => ({
  sql: column.sql(holder),
  type: carriedType(column.type),
})

/** The columns that tell a row of history from all others, and where it lies. */
export const identityOf = ({ order }: Relation): string[] => [...new Set(['block_num', ...order])]

/** The columns of a SELECT that goes from the shards to the coordinator. */
export class Cargo {
  private readonly values = new Map<string, Carried>()

  /** Some of the relation's own, under their names. */
  static of(relation: Relation, row: string, names: string[]): Cargo {
    const cargo = new Cargo()
    for (const name of names)
      cargo.values.set(`"${name}"`, { sql: `${row}."${name}"`, type: carriedType(columnOf(relation, name).type) })
    return cargo
  }

  /** Returns the name under which the coordinator has it. */
  add(value: Carried): string {
    const [name = `value${this.values.size}`] = [...this.values].find(([, { sql }]) => sql === value.sql) ?? []
    if (!this.values.has(name)) this.values.set(name, value)
    return name
  }

  get list(): string {
    return [...this.values.values()].map(({ sql, type }) => `(${sql})::${withoutCollation(type)}`).join()
  }

  get columns(): string {
    return [...this.values].map(([name, { type }]) => `${name} ${type}`).join()
  }
}
