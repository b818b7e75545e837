import { expect } from 'vitest'
import { announce } from '../../../src/store/changes/changes.js'
import { PartitionMaker } from '../../../src/store/partitions/partitions.js'
import { socketClient, watch } from '../../support/clients.js'
import { startApiOn } from '../../support/in-process.js'
import { testDatabase } from '../../support/postgres/databases.js'
import { AT_ONCE } from '../../support/waiting.js'

const TIP = 30

/** Two chains of empty blocks, and the API on them. */
export async function served(env = {}) {
  const { url, database, query } = await testDatabase()
  await query(`
    INSERT INTO chains VALUES ('l1', '01'), ('l2', '02');
    INSERT INTO internal.progress (chain, partition_size, floor, tip, wanted, stored)
    SELECT chain_name, 100, 1, ${TIP}, '{[1,)}', '{[1,${TIP}]}' FROM chains`)
  for (const chain of ['l1', 'l2']) await new PartitionMaker(database, chain, 100).ensure({ first: 1, last: 1 })
  const { origin, changes } = await startApiOn(url, env)
  const client = socketClient(origin)
  const hears = (block) =>
    new Promise((resolve) => {
      const stop = changes.subscribe((change) => change.where?.written?.first === block && resolve(stop()))
    })
  const write = (text, change?) =>
    database.transaction(async (transaction) => {
      if (change) await announce(transaction, change)
    }, `BEGIN; SET LOCAL shipgraph.writer = on; ${text}`)
  return {
    url,
    database,
    client,
    query,
    write,
    /** Stores a block, and announces it. It waits until that is heard, or a later subscription might hear it too. */
    async commit(block, text, chain = 'l1') {
      const heard = hears(block)
      await write(
        `${text}; UPDATE internal.progress SET tip = greatest(tip, ${block}), stored = stored + '{[${block},${block}]}'
         WHERE chain = '${chain}'`,
        {
          chain,
          relations: ['blocks', 'actions'],
          rows: [['c', 't', ['s']]],
          where: { written: { first: block, last: block } },
        },
      )
      await heard
    },
    /** The function that it returns waits until the subscription's results are just these. */
    subscribe(field) {
      const { results } = watch(client, `subscription { it: ${field} }`)
      return (...expected) => expect.poll(() => results.map(({ data }) => data?.it), AT_ONCE).toEqual(expected)
    },
  }
}

export const action = (block, chain = 'l1', sequence = block) => `
  INSERT INTO actions (chain, block_num, global_sequence, "timestamp", transaction_id, contract, action, "authorization")
  VALUES ('${chain}', ${block}, ${sequence}, now(), '00', 'c', 'a', '[]')`
export const row = (block, key, data, scope = 's') => `
  INSERT INTO table_rows VALUES ('l1', 'c', 't', '${scope}', ${key}, '', '', '${data}', NULL, NULL, ${block})
  ON CONFLICT (contract, "table", scope, row_key, chain) DO UPDATE SET data = excluded.data, block_num = ${block}`
export const rowWithDelta = (block, key, data) =>
  `${row(block, key, data)}; INSERT INTO table_deltas SELECT *, true FROM table_rows WHERE row_key = ${key}`
export const inBlocks = (...blocks) => blocks.map((block_num) => ({ block_num }))
export const counts = (...numbers) => numbers.map((count) => ({ aggregate: { count } }))
