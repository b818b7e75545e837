import type { Selectable } from 'kysely'
import type { KyselySchema } from '../../postgres/columns.js'
import { INTERNAL_RELATIONS } from './internal.js'
import { PUBLIC_RELATIONS } from './public.js'

/** Every relation that the migrations make. test/store/schema.test.ts compares this with a migrated database. */
export const RELATIONS = { ...PUBLIC_RELATIONS, ...INTERNAL_RELATIONS }

export type Schema = KyselySchema<typeof RELATIONS>

/** A whole row of a relation, as it is read. */
export type Row<Name extends keyof Schema> = Selectable<Schema[Name]>
