// The words in which a relation is described. A description is a value, which a test can compare with the catalogue,
// and Kysely's types are derived from that same value.

import type { ColumnType } from 'kysely'

/** `Read` is what pg gives for the column, and `Write` what it may be given. */
export class Column<Read, Write = Read, Insert = Write> {
  declare readonly values: ColumnType<Read, Insert, Write>

  constructor(
    /** As `format_type` names it, without a length or precision. */
    readonly type: string,
    readonly isNullable = false,
    readonly filled: 'by the writer' | 'by default' | 'always' = 'by the writer',
  ) {}

  orNull(): Column<Read | null, Write | null, Insert | null> {
    return new Column(this.type, true, this.filled)
  }

  withDefault(): Column<Read, Write, Insert | undefined> {
    return new Column(this.type, this.isNullable, 'by default')
  }

  generated(): Column<Read, never, never> {
    return new Column(this.type, this.isNullable, 'always')
  }
}

export const boolean = new Column<boolean>('boolean')
export const bytea = new Column<Buffer>('bytea')
export const integer = new Column<number>('integer')
export const interval = new Column<object, string>('interval')
export const text = new Column<string>('text')
export const timestamptz = new Column<Date>('timestamp with time zone')
export const uuid = new Column<string>('uuid')

// pg gives these as strings, since a JavaScript number cannot hold them all.
export const bigint = new Column<string, string | bigint | number>('bigint')
export const numeric = new Column<string, string | bigint | number>('numeric')

/** It is written as JSON text, since pg would send a JavaScript array as a Postgres array. */
export const jsonb = <Value = unknown>(): Column<Value, string> => new Column('jsonb')

export const arrayOf = <Read, Write>(item: Column<Read, Write>): Column<Read[], Write[]> => new Column(`${item.type}[]`)

type AnyColumns = Record<string, Column<unknown, unknown, unknown>>

export interface Relation<Kind extends 'table' | 'view' = 'table' | 'view', Columns extends AnyColumns = AnyColumns> {
  kind: Kind
  columns: Columns
}

export function table<Columns extends AnyColumns>(columns: Columns): Relation<'table', Columns> {
  return { kind: 'table', columns }
}

export function view<Columns extends AnyColumns>(columns: Columns): Relation<'view', Columns> {
  return { kind: 'view', columns }
}

/** The described relations as Kysely wants them. Views can only be read. */
export type KyselySchema<Described extends Record<string, Relation>> = {
  [Name in keyof Described]: {
    [Key in keyof Described[Name]['columns']]: Described[Name]['kind'] extends 'view'
      ? ColumnType<Described[Name]['columns'][Key]['values']['__select__'], never, never>
      : Described[Name]['columns'][Key]['values']
  }
}
