import { describe, expect, test } from 'vitest'
import { nodeEnv, projectFor, runCli, startCli } from '../support/cli.js'
import { ask } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { differences, expectedRows, lacksRecordings, testReplay } from '../support/node/recordings.js'
import { testDatabase } from '../support/postgres/databases.js'
import { hostedDatabase } from '../support/postgres/roles.js'
import { lacksRelease, startRelease } from './released.js'

const INDEXES = `SELECT indexrelid::regclass::text AS name, indisvalid FROM pg_index JOIN pg_class ON oid = indrelid
  WHERE relnamespace IN ('public'::regnamespace, 'internal'::regnamespace) ORDER BY 1`
const IS_CONVERTED = `SELECT FROM internal.partitions JOIN internal.progress USING (chain)
  WHERE last_block <= irreversible HAVING bool_and(sealed_at IS NOT NULL)
    AND to_regclass('internal.actions_by_transaction') IS NULL`

describe.skipIf(lacksRelease() || lacksRecordings())('the history that the release stored', () => {
  test('is served to a role that only reads, all through its conversion', async (context) => {
    const { url, adminUrl, addRole, query } = await hostedDatabase(context)
    const replay = await testReplay('accounts')
    const cwd = projectFor(replay.recording.contracts)
    const env = { PG_DATABASE_URL: url, ...nodeEnv(replay), INDEX_FROM_BLOCK: '0', PARTITION_SIZE: '20' }
    expect(await startRelease(['index', '--to', replay.head], { cwd, env }).exited).toMatchObject({ code: 0 })
    const api = await addRole()
    await query(`GRANT USAGE ON SCHEMA internal TO ${api.role};
      GRANT SELECT ON ALL TABLES IN SCHEMA public, internal TO ${api.role}`)

    expect(await runCli(['migrate'], { cwd, env })).toMatchObject({ code: 0 })
    const { origin } = await startApiOn(api.url)
    const actions = expectedRows('accounts', 'actions')
    const asksFor = async (place) => {
      const { transaction_id } = actions[place % actions.length]
      const answer = await ask(
        origin,
        `{ omissions { part } actions(where: {transaction_id: {_eq: "${transaction_id}"}}) {
          global_sequence notified creator_action_ordinal notifications } }`,
      )
      expect(answer.actions).toEqual(
        actions
          .filter((action) => action.transaction_id === transaction_id)
          .map(({ global_sequence, notified }) => ({
            ...{ global_sequence: String(global_sequence), notified },
            ...{ creator_action_ordinal: null, notifications: null },
          })),
      )
    }
    await asksFor(0)
    const running = startCli(['start'], { cwd, env: { ...env, JANITOR_INTERVAL_MS: '200' } })
    for (let place = 1; (await query(IS_CONVERTED)).length === 0 && !context.signal.aborted; place++)
      await asksFor(place)
    await asksFor(0)
    await running.stop()

    expect(await query(INDEXES)).toEqual(await (await testDatabase()).query(INDEXES))
    expect(await differences('accounts', adminUrl)).toBe('')
  })
})
