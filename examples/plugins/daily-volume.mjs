// Keeps the volume of token transfers for each day, in the view daily_volume.
// Run it with PLUGINS=./examples/plugins/daily-volume.mjs

export const name = 'daily-volume'

const ROWS_A_STATEMENT = 5000

/**
 * Each transfer is kept with its block, so that an undo is a delete.
 * @type {import('shipgraph').Plugin['setup']}
 */
export async function setup(db) {
  await db.schema
    .createTable('transfer_amounts')
    .ifNotExists()
    .addColumn('chain', 'text')
    .addColumn('block_num', 'integer')
    .addColumn('global_sequence', 'bigint')
    .addColumn('day', 'date')
    .addColumn('contract', 'text')
    .addColumn('symbol', 'text')
    .addColumn('amount', 'numeric')
    .addPrimaryKeyConstraint('transfer_amounts_key', ['chain', 'block_num', 'global_sequence'])
    .execute()
  const group = ['chain', 'day', 'contract', 'symbol']
  const days = db
    .selectFrom('transfer_amounts')
    .select([...group, db.fn.sum('amount').as('volume'), db.fn.countAll().as('transfers')])
    .groupBy(group)
  await db.schema.createView('daily_volume').orReplace().as(days).execute()
}

/** @type {import('shipgraph').Plugin['onBlock']} */
export async function onBlock({ chain, block_num, actions }, db) {
  const rows = actions.flatMap(({ global_sequence, timestamp, contract, action, data }) => {
    // Any contract may have an action called transfer, with any data.
    const quantity = action === 'transfer' && typeof data?.quantity === 'string' ? data.quantity : ''
    const [, amount, symbol] = /^(\d{1,19}(?:\.\d{1,18})?) ([A-Z]{1,7})$/.exec(quantity) ?? []
    const day = timestamp.toISOString().slice(0, 10)
    return amount ? { chain, block_num, global_sequence, day, contract, symbol, amount } : []
  })
  while (rows.length > 0) await db.insertInto('transfer_amounts').values(rows.splice(0, ROWS_A_STATEMENT)).execute()
}

/** @type {import('shipgraph').Plugin['onUndo']} */
export async function onUndo({ chain, block_num }, db) {
  await db.deleteFrom('transfer_amounts').where('chain', '=', chain).where('block_num', '>', block_num).execute()
}
