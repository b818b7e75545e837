import { sql } from 'kysely'
import { beginSharding } from '../../../src/store/shards/begin-sharding.js'

/**
 * Makes a database on plain Postgres work as one on Citus does: it commits in steps, and each statement on history runs
 * once for each shard. A shard is the blocks whose numbers leave one remainder. Call it before anything is stored.
 */
export function imitateShards(database, count = 3) {
  return database.transaction(async (transaction) => {
    await beginSharding(transaction)
    await transaction.rows(
      sql.raw(`
        UPDATE internal.sharded SET shard_count = ${count};
        INSERT INTO internal.shards SELECT generate_series(2, ${count});
        CREATE OR REPLACE FUNCTION internal.shard_of(relation regclass, key integer) RETURNS text LANGUAGE sql STABLE
        RETURN format('(SELECT * FROM %s WHERE (block_num %% ${count} = %s) IS TRUE)', relation, key % ${count})`),
    )
  })
}
