// Keeps how much each account has sent, in the table app.sent. GraphQL serves it as app_sent.
// Run it with PLUGINS=./examples/plugins/leaderboard.mjs
import { sql } from 'shipgraph'

export const name = 'leaderboard'

// A fork undoes what the plugin wrote to these tables, so it needs no onUndo.
export const tables = ['sent']

// Change this when you change the code below. The table is then made again from stored history.
export const version = 1

export const wants = [{ contract: 'eosio.token', actions: ['transfer'] }]

/** @type {import('shipgraph').Plugin['setup']} */
export async function setup(db) {
  await sql`
    CREATE TABLE IF NOT EXISTS app.sent (
      account text,
      symbol text,
      total numeric NOT NULL,
      transfers integer NOT NULL,
      PRIMARY KEY (account, symbol)
    )`.execute(db)
}

/** @type {import('shipgraph').Plugin['onBlock']} */
export async function onBlock({ actions }, db) {
  for (const { data } of actions) {
    // The data of an action that could not be decoded is empty.
    if (!data.quantity) continue
    const [amount, symbol] = data.quantity.split(' ')
    await sql`
      INSERT INTO app.sent VALUES (${data.from}, ${symbol}, ${amount}, 1)
      ON CONFLICT (account, symbol) DO UPDATE
      SET total = sent.total + excluded.total, transfers = sent.transfers + 1`.execute(db)
  }
}
