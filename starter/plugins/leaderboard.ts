// Keeps how much each account has sent. GraphQL serves the table as `app_sent`.
import { type Plugin, sql } from 'shipgraph'

interface Tables {
  'app.sent': { symbol: string; account: string; total: string; transfers: number }
}

export default {
  name: 'leaderboard',
  // Change this when you change the table or the code, and the table is made again from the stored history.
  version: 1,
  // shipgraph undoes a fork's changes to these tables, so the running totals need no code for forks.
  tables: ['sent'],
  wants: [{ contract: 'eosio.token', actions: ['transfer'] }],

  async setup(db) {
    await sql`
      CREATE TABLE IF NOT EXISTS app.sent (
        symbol text,
        account text,
        total numeric NOT NULL,
        transfers integer NOT NULL,
        PRIMARY KEY (symbol, account)
      );
      CREATE INDEX IF NOT EXISTS sent_by_total ON app.sent (symbol, total)
    `.execute(db)
  },

  async onBlock(block, db) {
    for (const action of block.actions) {
      // After this check, `action.data` has the type that shipgraph-types.d.ts gives it from the contract's ABI.
      if (action.contract !== 'eosio.token' || action.action !== 'transfer' || action.decode_error !== null) continue
      // The amount stays text until Postgres adds it up, so it is never rounded.
      const [amount, symbol] = action.data.quantity.split(' ') as [string, string]
      await db
        .insertInto('app.sent')
        .values({ symbol, account: action.data.from, total: amount, transfers: 1 })
        .onConflict((conflict) =>
          conflict.columns(['symbol', 'account']).doUpdateSet({
            total: sql`sent.total + excluded.total`,
            transfers: sql`sent.transfers + 1`,
          }),
        )
        .execute()
    }
  },
} satisfies Plugin<Tables>
