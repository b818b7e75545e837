import { join } from 'node:path'
import { sql } from 'kysely'
import { expect } from 'vitest'
import { named } from '../../../src/devchain/ledger.js'
import { loadConsumers, runConsumers } from '../../../src/feed/consumers/consumers.js'
import { createMetrics } from '../../../src/runtime/metrics.js'
import { Problems } from '../../../src/runtime/problems.js'
import { loadSettings } from '../../../src/settings/settings.js'
import { ChangeListener } from '../../../src/store/changes/change-listener.js'
import { scratchFolder } from '../../support/cli.js'
import { keptLog } from '../../support/log.js'
import { devRig } from '../../support/rig.js'
import { AT_ONCE } from '../../support/waiting.js'

export const run = (db, text) => sql.raw(text).execute(db)

/** Runs objects as plugins, in this process and with no node. Each call is as a process that has just loaded them. */
export async function runPlugins({ onTestFinished }, url, plugins, env = {}) {
  const { log, said } = keptLog()
  const cwd = scratchFolder(
    Object.fromEntries(plugins.map((_, index) => [`${index}.mjs`, 'export default globalThis.pluginsToLoad.shift()'])),
    onTestFinished,
  )
  const settings = loadSettings({ PLUGINS: plugins.map((_, index) => join(cwd, `${index}.mjs`)).join(), ...env })
  globalThis.pluginsToLoad = [...plugins]
  const consumers = await loadConsumers(settings)
  const [problems, stopping] = [new Problems(0), new AbortController()]
  const changes = new ChangeListener({ url: settings.PG_LISTEN_URL ?? url, log })
  const running = runConsumers(
    consumers,
    { url, changes, settings, log, metrics: createMetrics(), problems },
    stopping.signal,
  )
  const stop = () => {
    stopping.abort()
    return running.then(() => changes.close())
  }
  onTestFinished(stop)
  return {
    said,
    problems,
    stop,
    says: (text) => expect.poll(() => said(text), AT_ONCE).not.toEqual([]),
    reports: (cause) =>
      expect
        .poll(
          () =>
            problems
              .list()
              .map((one) => one.cause)
              .join(),
          AT_ONCE,
        )
        .toMatch(cause),
  }
}

/** A plugin that counts each account's transfers, by one upsert for each. `more` may replace any of it. */
export const counter = ({ step = 1, table = 'app.sent', ...more } = {}) => ({
  name: 'counter',
  tables: ['sent'],
  wants: [{ contract: 'eosio.token', actions: ['transfer'] }],
  setup: (db) => run(db, `CREATE TABLE IF NOT EXISTS ${table} (account text PRIMARY KEY, total bigint NOT NULL)`),
  async onBlock({ actions }, db) {
    for (const { authorization } of actions) {
      await sql`INSERT INTO ${sql.raw(table)} AS s (account, total) VALUES (${authorization[0].actor}, ${step})
        ON CONFLICT (account) DO UPDATE SET total = s.total + excluded.total`.execute(db)
    }
  },
  ...more,
})

export const TOTALS = 'SELECT account, total::integer FROM app.sent ORDER BY account'

/** What `counter` must end with, by what the dev chain itself did. */
export function totalsOf(chain, { step = 1, counts = (_) => true } = {}) {
  const totals = new Map()
  for (let num = 1; num <= chain.head.num; num++) {
    for (const { contract, receiver, action, abi, values } of chain
      .block(num)
      .transactions.flatMap((one) => one.traces)) {
      if (!counts(num) || action !== 'transfer' || receiver !== contract) continue
      const { from } = named(abi, action, values)
      totals.set(from, (totals.get(from) ?? 0) + step)
    }
  }
  return [...totals].sort().map(([account, total]) => ({ account, total }))
}

/** A dev chain that is being indexed. */
export async function pluginRig(context, options = {}) {
  const rig = await devRig(context, options)
  const indexer = rig.start()
  await rig.matchesModel()
  const totals = () => rig.query(TOTALS).catch(() => undefined)
  return {
    ...rig,
    indexer,
    totals,
    plugins: (...plugins) => runPlugins(context, rig.url, plugins),
    holdsTotals: (options?) => expect.poll(totals, AT_ONCE).toEqual(totalsOf(rig.chain, options)),
    /** Replaces so many blocks with a longer branch, and waits until that is stored. */
    async fork(depth) {
      rig.chain.fork(depth)
      rig.chain.extend(depth)
      await rig.matchesModel()
    },
    async extend(count) {
      rig.chain.extend(count)
      await rig.matchesModel()
    },
  }
}
