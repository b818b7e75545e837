import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { describe, expect, test } from 'vitest'
import { readCursor } from '../../src/store/feed/cursor.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { lacksProgram } from '../support/outside.js'
import { replayRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'
import { testBroker } from './broker.js'
import {
  applied,
  briefAction,
  briefDelta,
  dice,
  expectedActions,
  expectedDeltas,
  FORKS,
  follow,
  playForks,
} from './following.js'

const OFTEN = { ...SOON, interval: 10 }
const FIELDS =
  'actions { block_num global_sequence transaction_id } table_deltas { block_num contract table scope row_key present }'

describe.skipIf(lacksRecordings())('on forks, playing live', () => {
  test('a client that is cut off at random, across each fork and across a restart, ends with the expected rows', async (context) => {
    const [roll, rig] = [dice(), await replayRig(context, 'forks', { replay: { at: 30 } })]
    const { cli, standsAt, node } = rig
    const [steady, restarted] = [await cli('start').url, { server: cli('start --only api') }]
    const [unbroken, final] = [
      follow(steady, 'from_block: 1'),
      follow(steady, 'from_block: 1, irreversible_only: true'),
    ]
    const events = []
    const resume = async () => {
      const after = events.length > 0 ? `after: "${events.at(-1).cursor}",` : ''
      return follow(roll(2) ? steady : await restarted.server.url, `chain: "l1", ${after} from_block: 1`, FIELDS)
    }
    const restartAt = 60 + roll(250)
    let hasRestarted = false
    await playForks(rig, roll, 40, async (isBeforeFork) => {
      const client = await resume()
      if (isBeforeFork) {
        const reached = (all) => all.at(-1)?.block_num
        await expect.poll(() => reached([...events, ...client.events()]), OFTEN).toBeGreaterThan(FORKS.get(node.head))
        await expect.poll(() => reached(unbroken.events()), OFTEN).toBeGreaterThan(FORKS.get(node.head))
      } else await sleep(roll(100))
      if (!hasRestarted && node.head > restartAt) {
        await restarted.server.stop('SIGKILL')
        ;[restarted.server, hasRestarted] = [cli('start --only api'), true]
      }
      client.stop()
      // What was on its way when the line was cut is lost.
      events.push(...client.events().slice(0, isBeforeFork ? undefined : roll(80)))
    })
    await standsAt(397)
    const last = await resume()
    const all = () => [...events, ...last.events()]
    await expect.poll(() => applied(all()).map(briefAction), SOON).toEqual(expectedActions('forks'))
    expect(applied(all(), 'table_deltas').map(briefDelta).sort()).toEqual(expectedDeltas('forks'))
    await expect.poll(() => applied(unbroken.events()).map(briefAction), SOON).toEqual(expectedActions('forks'))
    for (const told of [all(), unbroken.events()])
      expect(told.filter(({ type }) => type === 'undo').map(({ block_num }) => block_num)).toEqual([...FORKS.values()])

    const finalActions = expectedActions('forks', ({ block_num }) => block_num <= node.lib)
    await expect
      .poll(() => final.events().flatMap(({ actions }) => actions.map(briefAction)), SOON)
      .toEqual(finalActions)
    expect(final.events().filter((one) => one.type === 'undo' || one.block_num > one.irreversible_block_num)).toEqual(
      [],
    )
  })

  test.skipIf(lacksProgram('nats-server'))(
    'the example plugin and NATS end exact, with the process killed at random and the broker restarted',
    async (context) => {
      const [roll, broker] = [dice(), await testBroker()]
      const PLUGINS = fileURLToPath(new URL('../../examples/plugins/daily-volume.mjs', import.meta.url))
      const rig = await replayRig(context, 'forks', {
        replay: { at: 30 },
        env: { PLUGINS, NATS_URL: broker.url, JANITOR_INTERVAL_MS: '300' },
      })
      const { cli, node, query, value } = rig
      const taken = async () =>
        Number(await value('SELECT min(events) FROM internal.consumers HAVING count(*) = 2')) || 0
      const places = async () =>
        (await query('SELECT cursor FROM internal.consumers')).map(({ cursor }) =>
          cursor ? readCursor('l1', cursor).num : 0,
        )
      const kills = Array.from({ length: 3 }, (_, third) => 30 + 120 * third + roll(120))
      let [indexer, restartAt] = [cli('start'), 100 + roll(200)]
      await expect.poll(taken, OFTEN).toBeGreaterThan(0)
      await playForks(rig, roll, 30, async (isBeforeFork) => {
        if (isBeforeFork)
          await expect.poll(async () => Math.min(...(await places())), OFTEN).toBeGreaterThan(FORKS.get(node.head))
        await sleep(roll(100))
        if (node.head > restartAt) {
          restartAt = Number.POSITIVE_INFINITY
          await broker.restart()
        }
        if (node.head > kills[0] && kills.shift()) indexer = await indexer.stop('SIGKILL').then(() => cli('start'))
      })

      const transfers = expectedRows('forks', 'actions').filter(
        ({ action, data }) => action === 'transfer' && data.quantity,
      )
      const units = transfers.reduce((sum, { data }) => sum + BigInt(data.quantity.replace(/\D/g, '')), 0n)
      const volume = () =>
        query('SELECT (sum(volume) * 10000)::bigint AS units, sum(transfers)::integer AS count FROM daily_volume')
      await expect.poll(volume, SOON).toEqual([{ units: String(units), count: transfers.length }])

      const events = await broker.read()
      await expect.poll(() => applied(events).map(briefAction), SOON).toEqual(expectedActions('forks'))
      await expect
        .poll(() => applied(events, 'table_deltas').map(briefDelta).sort(), SOON)
        .toEqual(expectedDeltas('forks'))
      expect(events.filter(({ type }) => type === 'undo').map(({ block_num }) => block_num)).toEqual([
        ...FORKS.values(),
      ])
      expect(events.map(({ subject }) => subject)).toEqual(
        expect.arrayContaining(['l1.action.eosio_token.transfer', 'l1.delta.eosio_token.accounts', 'l1.undo']),
      )
    },
  )
})
