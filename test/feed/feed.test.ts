import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { jetstream } from '@nats-io/jetstream'
import { connect } from '@nats-io/transport-node'
import { describe, expect, onTestFinished, test } from 'vitest'
import { SOON, setUp } from '../support/indexing.js'
import { lacksProgram } from '../support/outside.js'
import { expectedRows, lacksRecordings } from '../support/recordings.js'
import { codeOf, socketClient, watch } from '../support/served.js'

const EVENTS = `subscription ($after: String) {
  events(chain: "l1", after: $after, from_block: 1) { type cursor block_num actions { block_num global_sequence transaction_id } }
}`
const brief = ({ block_num, global_sequence, transaction_id }) => `${block_num} ${global_sequence} ${transaction_id}`
const applied = (events) =>
  events
    .reduce(
      (kept, { type, block_num, actions }) =>
        type === 'undo' ? kept.filter((row) => row.block_num <= block_num) : kept.concat(actions),
      [],
    )
    .map(brief)

describe.skipIf(lacksRecordings())('the event feed on forks', () => {
  const expected = () => expectedRows('forks', 'actions').map(brief)

  test('a client that is cut off across each fork and a restart ends with the expected actions', async () => {
    const { replay, start, reaches } = await setUp('forks', { replay: { at: 30 } })
    let server = start()
    const events = []
    for (const block of [50, 77, 111, 136, 200, 322, 341, 397]) {
      const seen = watch(socketClient(await server.url), EVENTS, { after: events.at(-1)?.cursor })
      while (replay.head < block) replay.advance()
      await expect
        .poll(() => seen.results.at(-1)?.data.events.block_num, SOON)
        .toBeGreaterThanOrEqual(block === 397 ? 390 : block - 1)
      if (block === 397)
        await expect
          .poll(() => applied([...events, ...seen.results.map(({ data }) => data.events)]), SOON)
          .toEqual(expected())
      seen.stop()
      events.push(...seen.results.map(({ data }) => data.events))
      replay.advance()
      await reaches(replay.head)
      if (block === 136) server = await server.stop('SIGKILL').then(() => start())
    }
    expect(events.filter(({ type }) => type === 'undo').map(({ block_num }) => block_num)).toEqual([
      75, 100, 130, 305, 339,
    ])
  })

  test('history under the floor and a false cursor are errors; tail prints no control character', async () => {
    const { start, reaches } = await setUp('tour', { env: { INDEX_FROM_BLOCK: '10' } })
    const client = socketClient(await start().url)
    await reaches(115)
    const [early, wrong] = [watch(client, EVENTS), watch(client, EVENTS, { after: 'nonsense' })]
    await expect
      .poll(() => [early, wrong].map(({ results }) => codeOf(results[0] ?? {})), SOON)
      .toEqual(['history-incomplete', 'invalid-cursor'])
    const tail = start('tail --from 10 --contract eosio.token --json --cursor-file cursor')
    const tokens = expectedRows('tour', 'actions').filter(({ contract }) => contract === 'eosio.token')
    const printed = () => tail.output().split('\n').slice(0, -1)
    await expect
      .poll(() => printed().map((line) => JSON.parse(line).data), SOON)
      .toEqual(tokens.map(({ data }) => data))
    expect(printed().join('')).not.toMatch(/\p{Cc}/u)
  })

  test.skipIf(lacksProgram('nats-server'))(
    'a plugin and NATS end exact, with the process killed and the broker restarted',
    async () => {
      const port = 30_000 + (process.pid % 2000)
      const PLUGINS = fileURLToPath(new URL('../../examples/plugins/daily-volume.mjs', import.meta.url))
      const { replay, cwd, start, value } = await setUp('forks', {
        replay: { at: 30 },
        env: { PLUGINS, NATS_URL: `nats://127.0.0.1:${port}` },
      })
      const broker = () =>
        spawn('nats-server', ['-js', '-a', '127.0.0.1', '-p', String(port), '-sd', cwd], { stdio: 'ignore' })
      let nats = broker()
      onTestFinished(() => void nats.kill('SIGKILL'))
      for (let kill = 0; kill < 4; kill++) {
        const indexer = start()
        await indexer.url
        replay.play(15)
        await sleep(700 + Math.random() * 500)
        if (kill === 1) nats = await once(nats.kill() && nats, 'exit').then(broker)
        await indexer.stop('SIGKILL')
        replay.play(1e6)
      }
      start()
      replay.play(3)
      const transfers = expectedRows('forks', 'actions').filter(
        ({ action, data }) => action === 'transfer' && data.quantity,
      )
      const units = transfers.reduce((sum, { data }) => sum + Math.round(Number.parseFloat(data.quantity) * 1e4), 0)
      await expect.poll(() => value('SELECT (sum(volume) * 10000)::float8 FROM daily_volume'), SOON).toBe(units)

      const connection = await connect({ servers: `127.0.0.1:${port}` })
      onTestFinished(() => connection.close())
      const events = []
      await (await jetstream(connection).consumers.get('shipgraph')).consume({
        callback(message) {
          if (message.subject === 'l1.undo') events.push({ type: 'undo', ...message.json() })
          else if (message.subject.startsWith('l1.action.')) events.push({ actions: [message.json()] })
        },
      })
      await expect.poll(() => applied(events), SOON).toEqual(expected())
    },
  )
})
