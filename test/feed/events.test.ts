import { pino } from 'pino'
import { describe, expect, onTestFinished, test } from 'vitest'
import { token } from '../../src/devchain/traffic.js'
import { readFeed } from '../../src/feed/feed.js'
import { ReadPool, setTimeLimit } from '../../src/postgres/read-pool.js'
import { ChangeListener } from '../../src/store/changes/change-listener.js'
import { writeCursor } from '../../src/store/feed/cursor.js'
import { manifestFor } from '../support/cli.js'
import { startApiOn } from '../support/in-process.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { replayRig } from '../support/rig.js'
import { serveDevChain } from '../support/served.js'
import { SOON } from '../support/waiting.js'
import { applied, briefAction, expectedActions, follow } from './following.js'

const pay = (to, memo) => token('transfer', 'alice', 'alice', to, '1.0000 EOS', memo)
const NO_DELTAS = 'table_deltas: {_or: []}'
const TRANSFERS = `actions: {action: {_eq: "transfer"}}, ${NO_DELTAS}`
/** Each event that says something, as its block and its memos. */
const story = (client) =>
  client
    .events()
    .filter(({ type, actions }) => type === 'undo' || actions.length > 0)
    .map(
      ({ type, block_num, actions }) => `${block_num} ${type === 'undo' ? type : actions.map(({ data }) => data.memo)}`,
    )

describe('events', () => {
  const served = serveDevChain()
  const { block, chain } = served
  const hears = (client, ...lines) => expect.poll(() => story(client), SOON).toEqual(lines)

  test('start at the head, at from_block, or after a cursor, which wins', async () => {
    const [one, two] = [await block([pay('bob', 'one')]), await block([pay('bob', 'two'), pay('carol', 'too')])]
    const [fromHead, fromOne] = [
      follow(served.origin, `mark_start: true, ${TRANSFERS}`),
      follow(served.origin, `from_block: ${one}, ${TRANSFERS}`),
    ]
    await hears(fromOne, `${one} one`, `${two} two,too`)
    expect(fromOne.events()[0].block_id).toBe(chain.block(one).id)
    const resumed = follow(served.origin, `after: "${fromOne.events()[0].cursor}", from_block: 1, ${TRANSFERS}`)
    const early = follow(served.origin, `from_block: ${two + 2}, ${TRANSFERS}`)
    await hears(resumed, `${two} two,too`)
    await expect.poll(fromHead.events, SOON).not.toEqual([])
    const [three, four] = [await block([pay('bob', 'three')]), await block([pay('bob', 'four')])]
    await hears(fromHead, `${three} three`, `${four} four`)
    await hears(early, `${four} four`)
  })

  test('each filter picks its own rows, and a block comes if either matches', async () => {
    const first = await block([pay('bob', 'neither')])
    await block([pay('dave', 'action'), pay('bob', 'other')])
    await block([pay('erin', 'delta')])
    const filters = 'actions: {account: {_eq: "dave"}}, table_deltas: {scope: {_eq: "erin"}}'
    const client = follow(
      served.origin,
      `from_block: ${first}, ${filters}`,
      'a: actions { memo: data(path: "memo") } d: table_deltas { scope } __typename',
    )
    await expect.poll(client.events, SOON).toMatchObject([
      { block_num: first + 1, a: [{ memo: 'action' }], d: [], __typename: 'event' },
      { block_num: first + 2, a: [], d: [{ scope: 'erin' }] },
    ])
  })

  test('a quiet feed moves its cursor, and finds a match in a branch that replaces blocks it had passed', async () => {
    const first = await block()
    const client = follow(served.origin, `from_block: ${first}, ${TRANSFERS}`)
    const last = await block()
    await expect.poll(() => client.events().at(-1), SOON).toMatchObject({ type: 'block', block_num: last, actions: [] })
    await block()
    await block([pay('bob', 'late')], 2)
    await hears(client, `${first} undo`, `${last} late`)
  })

  test('a cursor of a dropped branch first gets its undo, through forks of forks, also with irreversible_only', async () => {
    const kept = await block([pay('bob', 'kept')])
    await block([pay('bob', 'lost')])
    const lost = await block([pay('bob', 'lost too')])
    const client = follow(served.origin, `from_block: ${lost}, ${TRANSFERS}`)
    await hears(client, `${lost} lost too`)
    client.stop()
    await block([pay('bob', 'lost again')], 1)
    await block([pay('bob', 'new')], 2)
    const after = `after: "${client.events()[0].cursor}", ${TRANSFERS}`
    const [resumed, final] = [follow(served.origin, after), follow(served.origin, `${after}, irreversible_only: true`)]
    await hears(resumed, `${kept} undo`, `${kept + 1} new`)
    expect(resumed.events()[0].block_id).toBe(chain.block(kept).id)
    await hears(final, `${kept} undo`)
    while (chain.irreversible <= kept) chain.produce()
    await hears(final, `${kept} undo`, `${kept + 1} new`)
  })

  test('a feed whose statement fails at the head takes none of the others with it', async () => {
    const first = await block([pay('bob', 'go')])
    // Postgres minds the stray escape only when a text matches up to it.
    const broken = String.raw`actions: {_not: {data: {_cast: {String: {_like: "%boom\\"}}}}}`
    const clients = []
    for (const filters of [TRANSFERS, broken, TRANSFERS, `actions: {}, ${NO_DELTAS}`]) {
      clients.push(follow(served.origin, `from_block: ${first}, ${filters}`))
      await hears(clients.at(-1), `${first} go`)
    }
    const next = await block([pay('bob', 'boom')])
    await expect.poll(clients.splice(1, 1)[0].code, SOON).toBe('data-exception')
    for (const client of clients) await hears(client, `${first} go`, `${next} boom`)
  })

  test('a feed goes on when its connections to Postgres are cut', async () => {
    const first = await block([pay('bob', 'before')])
    const client = follow(served.origin, `from_block: ${first}, ${TRANSFERS}`)
    await hears(client, `${first} before`)
    await served.query(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity
      WHERE datname = current_database() AND application_name IN ('shipgraph reader', 'shipgraph listener')`)
    await hears(client, `${first} before`, `${await block([pay('bob', 'after')])} after`)
  })

  test('a search that times out is made again over fewer blocks', async () => {
    for (let more = 0; more < 20; more++) chain.produce()
    await served.indexed()
    const log = pino({ level: 'silent' })
    const pool = new ReadPool({ url: served.url, connections: 1, statementTimeoutMs: 60_000, log })
    const changes = new ChangeListener({ url: served.url, log })
    onTestFinished(() => Promise.all([pool.close(), changes.close()]))
    const content = {
      async find(query, { first, last }) {
        if (last - first >= 16) {
          await setTimeLimit(query, 300)
          await query('SELECT pg_sleep(10)')
        }
        return { blocks: last === chain.head.num ? [last] : [], last }
      },
      read: async () => 'found',
    }
    const request = { start: 'floor', irreversibleOnly: false, content }
    for await (const event of readFeed({ pool, changes, chain: 'l1' }, request, new AbortController().signal)) {
      if (!event.content) continue
      expect(event.block_num).toBe(chain.head.num)
      return
    }
    expect.unreachable()
  })

  test.each([
    ['after: "nonsense"', 'invalid-cursor'],
    [`after: "${writeCursor('l2', { num: 2, id: null })}"`, 'invalid-cursor'],
    [`after: "${writeCursor('l1', { num: 2, id: 'f'.repeat(64) })}"`, 'invalid-cursor'],
    ['from_block: -5', 'validation-failed'],
    ['chain: "wax"', 'not-found'],
    ['from_block: 1, actions: {global_sequence: {_gt: "many"}}', 'data-exception'],
  ])('%s is refused', (args, code) => expect.poll(follow(served.origin, args).code, SOON).toBe(code))
})

describe.skipIf(lacksRecordings())('events where history is lacking', () => {
  const actionsOf = (client) => applied(client.events()).map(briefAction)
  const between = (first, last) => expectedActions('forks', ({ block_num }) => block_num >= first && block_num <= last)

  test('wait at a gap that is being filled, end at any other, and ignore that of another contract', async (context) => {
    const { url, index, apply, gaps, query } = await replayRig(context, 'forks', {
      manifest: ['eosio.token'],
      env: { INDEX_FROM_BLOCK: '' },
    })
    await index({ from: 40, to: 120 })
    await index({ to: 200 }, { INDEX_FROM_BLOCK: '150' })
    await apply({ 'mappings/late.yml': manifestFor(['ledger'], { app: 'late' }) })
    const { origin } = await startApiOn(url)
    await expect.poll(gaps, SOON).toEqual(
      expect.arrayContaining([
        { first_block: 121, last_block: 149, reason: 'skipped', contract: null },
        { first_block: 150, last_block: 200, reason: 'missing', contract: 'ledger' },
      ]),
    )
    const tokens = (first, last) =>
      expectedActions(
        'forks',
        (row) => row.contract === 'eosio.token' && row.block_num >= first && row.block_num <= last,
      )
    const ofToken = `actions: {contract: {_eq: "eosio.token"}}, ${NO_DELTAS}`
    const [under, across, beside, waiting] = [`39, ${ofToken}`, `100, ${ofToken}`, `150, ${ofToken}`, '150'].map(
      (args) => follow(origin, `from_block: ${args}`),
    )
    await expect.poll(() => [under.code(), across.code()], SOON).toEqual(['history-incomplete', 'history-incomplete'])
    expect([actionsOf(under), actionsOf(across)]).toEqual([[], tokens(100, 120)])
    await expect.poll(() => actionsOf(beside), SOON).toEqual(tokens(150, 200))
    expect([waiting.events(), waiting.code()]).toEqual([[], undefined])

    await query('DELETE FROM blocks WHERE block_num = 170')
    await index({ from: 150, to: 169 })
    await expect.poll(() => actionsOf(waiting), SOON).toEqual(between(150, 169))
    await index({ from: 170, to: 200 })
    await expect.poll(() => actionsOf(waiting), SOON).toEqual(between(150, 200))
  })

  test("history that another entry's start_block brought is not that of a contract which starts at the floor", async (context) => {
    const whitelist = [
      { chain: 'l1', contract: 'eosio.token', actions: ['*'] },
      { chain: 'l1', contract: 'ledger', actions: ['*'], start_block: 1 },
    ]
    const manifest = JSON.stringify({ app_name: 'test', whitelist })
    const { url, index, start } = await replayRig(context, 'forks', { manifest, env: { INDEX_FROM_BLOCK: '' } })
    await index({ from: 53, to: 397 })
    start()
    const { origin } = await startApiOn(url)
    const of = (contract) => follow(origin, `from_block: 1, actions: {contract: {_eq: "${contract}"}}, ${NO_DELTAS}`)
    const ledger = of('ledger')
    await expect
      .poll(() => actionsOf(ledger), SOON)
      .toEqual(expectedActions('forks', (row) => row.contract === 'ledger'))
    for (const client of [of('eosio.token'), follow(origin, 'from_block: 1')])
      await expect.poll(client.code, SOON).toBe('history-incomplete')
  })

  test('a cursor into pruned history is an error, and one at its edge goes on', async (context) => {
    const { url, index, start, value } = await replayRig(context, 'forks', { env: { PARTITION_SIZE: '100' } })
    await index({ to: 397 })
    const cursorAt = async (num) =>
      writeCursor('l1', { num, id: await value(`SELECT block_id FROM blocks WHERE block_num = ${num}`) })
    const [pruned, edge] = [await cursorAt(199), await cursorAt(200)]
    start({ MAX_RETAINED_BLOCKS: '100' })
    const { origin } = await startApiOn(url)
    await expect.poll(() => value('SELECT min(block_num) FROM blocks'), SOON).toBe(201)
    const [refused, served] = [follow(origin, `after: "${pruned}"`), follow(origin, `after: "${edge}"`)]
    await expect.poll(refused.code, SOON).toBe('history-incomplete')
    await expect.poll(() => actionsOf(served), SOON).toEqual(between(201, 397))
  })
})
