// With `npm run test:citus`, the tests' Postgres is the coordinator of a cluster. Citus knows nothing of a new
// database, so each is made on every node.

import pg from 'pg'
import { inject } from 'vitest'
import { Conversion } from '../../../src/store/citus/conversion/conversion.js'
import { planConversion } from '../../../src/store/citus/conversion/plan.js'

/** The URL of the server's own database on each worker. There are none on plain Postgres. */
export const workerUrls = (): string[] => inject('workerUrls') ?? []

export const isOnCitus = () => workerUrls().length > 0

/** Runs statements, one by one, on a connection of their own. Returns the rows of the last. */
export async function runAt(url, ...statements) {
  // A server that crashes also fails the statement.
  const client = new pg.Client(url).on('error', () => {})
  await client.connect()
  try {
    let rows = []
    for (const statement of statements) rows = (await client.query(statement)).rows
    return rows
  } finally {
    await client.end()
  }
}

/** The URLs of the same database on the workers. */
export const onWorkers = (url) =>
  workerUrls().map((worker) => Object.assign(new URL(worker), { pathname: new URL(url).pathname }).href)

const placeOf = (url) => `'${new URL(url).hostname}', ${new URL(url).port || 5432}`

/** Gives a database the extension on every node, and tells its coordinator of these workers. */
export async function joinCluster(url, workers = workerUrls()) {
  await Promise.all([url, ...onWorkers(url)].map((node) => runAt(node, 'CREATE EXTENSION IF NOT EXISTS citus')))
  await runAt(
    url,
    `SELECT citus_set_coordinator_host(${placeOf(inject('coordinatorUrl'))})`,
    ...workers.map((worker) => `SELECT citus_add_node(${placeOf(worker)})`),
  )
}

/** As `shipgraph distribute`, in this process. `onProgress` is awaited between the steps. */
export async function distribute(database, { shards = 4, onProgress, signal = new AbortController().signal } = {}) {
  await new Conversion(database, signal, onProgress).run(await planConversion(database, shards))
}

/** Tests make up actions, which users cannot there. So the view gets the triggers that the table has lost. */
export async function allowMadeUpActions({ pool }) {
  await pool.query('DROP RULE refuse_insert ON actions')
  // They also store blocks as the first release did.
  await pool.query('DROP TRIGGER refuse_older_writer ON internal.progress')
  for (const [name, values] of Object.entries({ announce: `'actions'`, doubt_stored_names: '' })) {
    await pool.query(`CREATE TRIGGER ${name} AFTER INSERT ON actions
      WHEN (current_setting('shipgraph.writer', true) IS DISTINCT FROM 'on') EXECUTE FUNCTION internal.${name}(${values})`)
  }
}

/** History has no triggers on Citus. After an edit by hand, this does what they would have done. */
export async function afterEdit(query, deletedBlock?) {
  if (!isOnCitus()) return
  if (deletedBlock) await query(`SELECT internal.forget_blocks('l1', internal.span($1, $1))`, [deletedBlock])
  await query('UPDATE internal.progress SET names_listed = false')
  await query(`NOTIFY shipgraph, '{"relations": ["blocks", "transactions", "actions", "table_deltas"]}'`)
}
