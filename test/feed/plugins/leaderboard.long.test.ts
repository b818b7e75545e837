import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { writeFiles } from '../../support/cli.js'
import { ask, post, socketClient, watch } from '../../support/clients.js'
import { startApiOn } from '../../support/in-process.js'
import { expectedRows, lacksRecordings } from '../../support/node/recordings.js'
import { replayRig } from '../../support/rig.js'
import { SOON, until } from '../../support/waiting.js'
import { dice, playForks } from '../following.js'

const EXAMPLE = readFileSync('examples/plugins/leaderboard.mjs', 'utf8')
const BOARD = 'app_sent { account symbol total transfers }'
const REVERSIBLE = 'SELECT max(block_num) FROM internal.undo_log'

const units = (amount) => BigInt(amount.replace(/\D/g, ''))
const lines = (rows) => rows?.map((row) => `${row.account} ${row.symbol} ${units(row.total)} ${row.transfers}`).sort()

/** The board of the recording's own transfers, as sent by `from` or as received by `to`. */
function expectedBoard(side) {
  const board = new Map()
  for (const { contract, action, data } of expectedRows('forks', 'actions')) {
    if (contract !== 'eosio.token' || action !== 'transfer' || !data?.quantity) continue
    const key = `${data[side]} ${data.quantity.split(' ')[1]}`
    const [total, count] = board.get(key) ?? [0n, 0]
    board.set(key, [total + units(data.quantity), count + 1])
  }
  return [...board].map(([key, sums]) => `${key} ${sums.join(' ')}`).sort()
}

test.skipIf(lacksRecordings())(
  'the example ends exact on forks with kills at random, and a new version rebuilds it with the node off',
  async (context) => {
    const roll = dice()
    const rig = await replayRig(context, 'forks', { replay: { at: 30 }, env: { PLUGINS: 'leaderboard.mjs' } })
    const { cli, node, value } = rig
    writeFiles(rig.cwd, { 'leaderboard.mjs': EXAMPLE })
    const { origin } = await startApiOn(rig.url, {}, context.onTestFinished)
    const board = async () => lines((await ask(origin, `{ ${BOARD} }`)).app_sent)
    let indexer = cli('start')
    await until(async () => (await post(origin, { query: `{ ${BOARD} }` })).data)
    const seen = watch(socketClient(origin), `subscription { ${BOARD} }`)
    const lastSeen = () => lines(seen.results.at(-1)?.data?.app_sent)

    const kills = Array.from({ length: 3 }, (_, third) => 30 + 120 * third + roll(120))
    await playForks(rig, roll, 30, async (isBeforeFork) => {
      if (isBeforeFork) {
        // The plugin is to have all of the branch that will be dropped.
        const last = await value(`SELECT max(block_num) FROM actions, sync_status
          WHERE contract = 'eosio.token' AND action = 'transfer' AND block_num > irreversible_block`)
        await until(async () => (await value(REVERSIBLE)) >= last)
      }
      await sleep(roll(100))
      if (node.head > kills[0] && kills.shift()) indexer = await indexer.stop('SIGKILL').then(() => cli('start'))
    })
    await rig.standsAt(397)
    const [sent, received] = [expectedBoard('from'), expectedBoard('to')]
    await expect.poll(board, SOON).toEqual(sent)
    await expect.poll(lastSeen, SOON).toEqual(sent)
    expect(await value('SELECT max(id) FROM internal.plugin_builds'), 'builds, as undos need no other').toBe(1)

    await Promise.all([indexer.stop(), node.close()])
    writeFiles(rig.cwd, {
      'leaderboard.mjs': EXAMPLE.replace('version = 1', 'version = 2').replace('data.from', 'data.to'),
    })
    const toldBefore = seen.results.length
    const answers = new Set([String(await board())])
    cli('start')
    await until(async () => answers.add(String(await board())).has(String(received)))
    expect([...answers]).toEqual([String(sent), String(received)])
    await expect.poll(lastSeen, SOON).toEqual(received)
    expect(seen.results).toHaveLength(toldBefore + 1)
  },
)
