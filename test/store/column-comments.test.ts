import { expect, test } from 'vitest'
import { testDatabase } from '../support/postgres/databases.js'

test('every public relation has a comment, and so has each of its columns', async () => {
  const { query } = await testDatabase()
  const described = await query(`
    WITH relations AS (
      SELECT oid, relname FROM pg_class WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p', 'v', 'm')
    )
    SELECT relname::text AS name, obj_description(oid, 'pg_class') AS comment FROM relations
    UNION ALL
    SELECT relname || '.' || attname, col_description(oid, attnum)
    FROM relations JOIN pg_attribute ON attrelid = oid AND attnum > 0 AND NOT attisdropped`)
  expect(described.map(({ name }) => name)).toContain('account_actions.global_sequence')
  expect(described.filter(({ comment }) => !comment)).toEqual([])
})
