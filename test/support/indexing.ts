import { expect } from 'vitest'
import { nodeEnv, projectFor, runCli, startCli } from './cli.js'
import { testDatabase } from './postgres.js'
import { differences, testReplay } from './recordings.js'

export const SOON = { timeout: 120_000, interval: 100 }

/** A replay, an empty database and a project that whitelists the recording's contracts, for one test. */
export async function setUp(
  name,
  { replay: replayOptions = {}, env: more = {}, manifest = undefined, url = undefined } = {},
) {
  const [replay, created] = await Promise.all([testReplay(name, replayOptions), testDatabase({ migrated: false })])
  const cwd = projectFor(manifest ?? replay.recording.contracts)
  const env = {
    PG_DATABASE_URL: url ?? created.url,
    ...nodeEnv(replay),
    INDEX_FROM_BLOCK: '0',
    JANITOR_INTERVAL_MS: '300',
    ...more,
  }
  const run = (command, extra = {}) => runCli(command.split(' '), { cwd, env: { ...env, ...extra } })
  const value = async (text, values?) => Object.values((await created.query(text, values).catch(() => []))[0] ?? {})[0]
  const tip = () => value('SELECT last_block FROM sync_status')
  const check = (...flags) => differences(name, env.PG_DATABASE_URL, ...flags)
  return {
    ...created,
    replay,
    cwd,
    env,
    run,
    value,
    check,
    start: (command = 'start', extra = {}) => startCli(command.split(' '), { cwd, env: { ...env, ...extra } }),
    /** Runs a command that must succeed. */
    async must(command, extra = {}) {
      const { code, stdout, stderr } = await run(command, extra)
      expect(code, stdout + stderr).toBe(0)
      return stdout
    },
    reaches: (block) => expect.poll(tip, { ...SOON, interval: 20 }).toBe(block),
    passes: (...flags) => expect.poll(() => check(...flags), { ...SOON, interval: 300 }).toBe(''),
    ready: () => expect.poll(() => value('SELECT bool_and(history_ready) FROM whitelists'), SOON).toBe(true),
    gaps: () => created.query('SELECT first_block, last_block, reason, contract FROM block_gaps ORDER BY 1, 4'),
  }
}
