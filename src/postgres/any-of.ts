import { type RawBuilder, sql } from 'kysely'

/** For `where(column, '=', anyOf(values))`. Unlike `in`, it takes an empty list, and any list is one parameter. */
export const anyOf = <Value>(values: Value[]): RawBuilder<Value> => sql`ANY (${values})`
