// Keeps the volume of token transfers for each day. Run it with PLUGINS=./examples/plugins/daily-volume.mjs
import { sql } from 'kysely'

export const name = 'daily-volume'

/** Volume is kept by block, so that an undo is a delete. @type {import('shipgraph').Plugin['setup']} */
export async function setup(db) {
  await sql`
    CREATE TABLE IF NOT EXISTS block_volume (chain text, block_num integer, day date, contract text, symbol text, amount numeric);
    CREATE INDEX IF NOT EXISTS block_volume_by_block ON block_volume (chain, block_num);
    CREATE OR REPLACE VIEW daily_volume AS
    SELECT chain, day, contract, symbol, sum(amount) AS volume, count(*) AS transfers FROM block_volume GROUP BY 1, 2, 3, 4`.execute(
    db,
  )
}

/** @type {import('shipgraph').Plugin['onBlock']} */
export async function onBlock({ chain, block_num, actions }, db) {
  for (const { contract, action, timestamp, data } of actions) {
    const [, amount, symbol] = /^(\d+\.?\d*) ([A-Z]+)$/.exec(data?.quantity) ?? []
    if (action !== 'transfer' || !amount) continue
    await db
      .insertInto('block_volume')
      .values({ chain, block_num, day: timestamp.toISOString().slice(0, 10), contract, symbol, amount })
      .execute()
  }
}

/** @type {import('shipgraph').Plugin['onUndo']} */
export async function onUndo({ chain, block_num }, db) {
  await db.deleteFrom('block_volume').where('chain', '=', chain).where('block_num', '>', block_num).execute()
}
