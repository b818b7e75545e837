// at_block on shards. To ask them for each key would take a round trip a row, so they are asked for a run of keys at
// once. The runs grow, and the next is read only when the list needs more.

import { fromCoordinator } from '../../../store/shards/on-shards.js'
import { candidateKeys, type KeySearch, VALUES, versionOfKey } from '../state-keys.js'
import type { Statement } from '../statement.js'

const [FIRST_RUN, LONGEST_RUN] = [32, 20_000]
const DELTA_COLUMNS = `chain text COLLATE "C", contract text COLLATE "C", "table" text COLLATE "C",
  scope text COLLATE "C", row_key numeric, primary_key text COLLATE "C", block_num integer`

/** For a FROM: each shard's first deltas of the table `k`, in the order of the keys. */
export function firstDeltas(
  statement: Statement,
  { order, ofKeys }: KeySearch,
  condition: string,
  most: string,
  distinct = '',
): string {
  const ofTable = ['chain', 'contract', '"table"'].map((name) => `r.${name} = ${fromCoordinator(`k.${name}`, 'text')}`)
  const select = `SELECT ${distinct} chain, contract, "table", scope, row_key, primary_key, block_num
    FROM public.table_deltas r WHERE ${[...ofTable, ofKeys, condition].join(' AND ')} ORDER BY ${order} LIMIT ${most}`
  return `(${statement.gather(DELTA_COLUMNS, () => select)})`
}

/** A SELECT of each key of the table `k` with its version, in order. `isCut` says that only the first are needed. */
export function versionsInRuns(statement: Statement, search: KeySearch, isCut: boolean): string {
  const { n, hasOneScope, descending, labels } = search
  const after = (scope: string, key: string): string =>
    hasOneScope
      ? `r.row_key ${descending ? '<' : '>'} ${key}`
      : `(r.scope, r.row_key) ${descending ? '<' : '>'} (${scope}, ${key})`
  const past = firstDeltas(
    statement,
    search,
    `block_num <= ${n} AND ${labels?.condition ?? 'true'}
      AND ${after(fromCoordinator('before.scope', 'text'), fromCoordinator('before.row_key', 'numeric'))}`,
    fromCoordinator('before.run', 'integer'),
    `DISTINCT ON (${hasOneScope ? '' : 'scope, '}row_key)`,
  )
  const keys = candidateKeys(
    { ...search, inRange: `${search.inRange} AND ${after('before.scope', 'before.row_key')}` },
    past,
  )
  const newestDelta = `SELECT ${VALUES}, present FROM (SELECT (i.delta).*) delta WHERE block_num >= k.basis`
  // Every scope sorts between these two, and every key between those.
  const start = descending ? `'~', 1e20` : `'', -1`
  return `
    WITH RECURSIVE runs (run, is_last, scope, row_key, ${VALUES}, present) AS (
      SELECT ${isCut ? FIRST_RUN : LONGEST_RUN}, true, scope COLLATE "C", row_key::numeric, NULL::text COLLATE "C",
        NULL::text COLLATE "C", NULL::jsonb, NULL::bytea, NULL::text, NULL::integer, false
      FROM (VALUES (${start})) start (scope, row_key)
      UNION ALL
      SELECT following.* FROM runs before, LATERAL (
        WITH listed AS MATERIALIZED (SELECT *, row_number() OVER () AS place FROM (${keys}) keys LIMIT before.run)
        SELECT least(4 * before.run, ${LONGEST_RUN}), i.place = before.run, i.scope, i.row_key::numeric, version.*
        FROM (
          SELECT listed.*, delta FROM listed FULL JOIN (
            SELECT delta.scope, delta.row_key, delta FROM (
              SELECT array_agg(scope) AS scopes, array_agg(row_key) AS keys, ARRAY[count(*)::integer] AS size
              FROM listed WHERE (block_num <= ${n}) IS NOT TRUE
            ) changed, internal.newest_deltas(
              k.chain, array_fill(k.contract, size), array_fill(k."table", size), scopes, keys, ${n}) delta
          ) deltas USING (scope, row_key)
        ) i LEFT JOIN LATERAL (${versionOfKey(n, newestDelta)}) version ON true
        ORDER BY i.place
      ) following WHERE before.is_last
    )
    SELECT k.chain, k.contract, k."table", scope, row_key, ${VALUES}, present FROM runs`
}
