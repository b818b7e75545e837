import { describe, expect, test } from 'vitest'
import { token } from '../../src/devchain/traffic.js'
import { loadConsumers, runConsumers } from '../../src/feed/consumers/consumers.js'
import { lacksProgram } from '../support/outside.js'
import { devRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'
import { testBroker } from './broker.js'
import { ALL_MESSAGES, briefMessage } from './following.js'

const PATIENT = { ...SOON, timeout: 60_000 }
const pay = (memo) => token('transfer', 'alice', 'alice', 'bob', '1.0000 EOS', memo)
const ADMIN = { user: 'admin', pass: 'p@ss' }
const limitedUser = (publish) => `authorization { users = [
  { user: admin, password: "p@ss" },
  { user: me, password: "p@ss", permissions: { publish: ${JSON.stringify(publish)}, subscribe: "_INBOX.>" } } ] }`

/** An indexed dev chain, and a broker that nothing has been published to. */
async function setUp(context, { config = '', user = '' } = {}) {
  const [rig, broker] = await Promise.all([devRig(context, { blocks: 14 }), testBroker(config)])
  const { streams, stored } = await broker.streams(user ? ADMIN : {})
  rig.start()
  await rig.matchesModel()
  const expected = async () => (await rig.query(ALL_MESSAGES)).map(briefMessage)
  const told = async (name) => (await stored(name).catch(() => [])).map(briefMessage)
  return {
    ...rig,
    broker,
    streams,
    stored,
    expected,
    told,
    publish: (url = broker.url.replace('//', user ? `//${user}:p%40ss@` : '//')) =>
      rig.start({ NATS_URL: url }, async (chain, signal) =>
        runConsumers(await loadConsumers(chain.settings), { ...chain, url: rig.url }, signal),
      ),
    /** Waits until the stream has every row that `keep` picks, once and in order. */
    holds: async (name, keep = /./) =>
      expect.poll(() => told(name), PATIENT).toEqual((await expected()).filter((line) => keep.test(line))),
    async block(actions, forkDepth = 0) {
      for (const action of actions) rig.chain.push(rig.chain.transaction([action]))
      rig.chain.fork(forkDepth)
      await rig.matchesModel()
      return rig.chain.head.num
    },
  }
}

const reports = (publisher, cause, advice) =>
  expect
    .poll(() => publisher.problems.list(), PATIENT)
    .toMatchObject([{ task: 'nats', cause: expect.stringMatching(cause), advice: expect.stringMatching(advice) }])

describe.skipIf(lacksProgram('nats-server'))('the NATS publisher', () => {
  test('sends everything again after a purge and the deletion of its cursor', async (context) => {
    const { publish, holds, streams, query } = await setUp(context)
    const publisher = publish()
    await holds('shipgraph')
    await publisher.stop()
    await streams.purge('shipgraph')
    await query(`DELETE FROM internal.consumers WHERE name = 'nats'`)
    publish()
    await holds('shipgraph')
  })

  test.for([
    ['max_msg_size', '', { max_msg_size: 2500 }, { data: null, action_ordinal: 1 }],
    ['small max_msg_size', '', { max_msg_size: 512 }, {}],
    ['max_payload', 'max_payload: 2500', {}, { data: null, action_ordinal: 1 }],
  ])('announces a row that is over a %s in its place, and goes on', async ([, config, limits, rest], context) => {
    const { publish, holds, streams, stored, block } = await setUp(context, { config })
    await streams.add({ name: 'shipgraph', subjects: ['l1.>'], ...limits })
    const block_num = await block([pay('before'), pay('x'.repeat(3000)), pay('after')])
    publish()
    await holds('shipgraph')
    const [, large] = (await stored('shipgraph')).filter((message) => message.block_num === block_num)
    expect(large).toMatchObject({ too_large: true, chain: 'l1', contract: 'eosio.token', action: 'transfer', ...rest })
  })

  test('follows a max_msg_size that is changed while it runs', async (context) => {
    const { publish, holds, streams, stored, block } = await setUp(context)
    publish()
    await holds('shipgraph')
    const sizes = []
    for (const max_msg_size of [-1, 2500, -1]) {
      await streams.update('shipgraph', { max_msg_size })
      const num = await block([pay('x'.repeat(3000))])
      const first = async () => (await stored('shipgraph')).find(({ block_num }) => block_num === num)
      await expect.poll(first, PATIENT).toBeDefined()
      sizes.push((await first()).data?.memo.length)
    }
    expect(sizes).toEqual([3000, undefined, 3000])
  })

  test.for([
    ['one of another name, with wildcards', { mine: [['*.action.>', '*.delta.>', '*.undo'], /./] }],
    ['one for each kind', { acts: [['l1.action.>', 'l1.undo'], /action/], rows: [['l1.delta.*.*'], /delta/] }],
    ['one for the undos alone', { undos: [['l1.undo'], /undo/], shipgraph: [undefined, /./] }],
    [
      'one for a part of the actions',
      { pay: [['*.action.*.transfer'], /\.transfer/], shipgraph: [undefined, /^(?!.*\.transfer)/] },
    ],
    [
      'one for a contract, beside a shipgraph of another chain',
      { book: [['l1.*.guestbook.>'], /\.guestbook\./], shipgraph: [['l2.>'], /eosio_token/] },
    ],
  ])("uses the operator's streams: %s", async ([, wanted], context) => {
    const { publish, holds, streams } = await setUp(context)
    const made = Object.entries(wanted).filter(([, [subjects]]) => subjects)
    for (const [name, [subjects]] of made) await streams.add({ name, subjects })
    publish()
    for (const [name, [, keep]] of Object.entries(wanted)) await holds(name, keep)
    expect((await streams.names().next()).sort()).toEqual(Object.keys(wanted).sort())
    for (const [name, [subjects]] of made)
      expect((await streams.info(name)).config.subjects).toEqual(
        name === 'shipgraph' ? expect.arrayContaining(subjects) : subjects,
      )
  })

  test('makes a stream though a plain subscriber hides the lack of one', async (context) => {
    const { publish, holds, streams, broker } = await setUp(context)
    await streams.add({ name: 'mine', subjects: ['l1.action.eosio_token.>'] })
    const listener = await broker.connection()
    listener.subscribe('l1.>')
    await listener.flush()
    publish()
    await holds('shipgraph', /delta|\.guestbook\./)
  })

  test('needs no right to manage streams, and says which stream to make', async (context) => {
    const { publish, holds, streams } = await setUp(context, { config: limitedUser('l1.>'), user: 'me' })
    const publisher = publish()
    await reports(publisher, /no stream answers.*Permissions Violation/, /make a JetStream stream that takes l1\./)
    await streams.add({ name: 'mine', subjects: ['l1.>'], max_msg_size: 700 })
    await holds('mine')
    expect(publisher.output()).not.toMatch(/p(@|%40)ss/)
  })

  test.for([
    ['the user may not publish', { config: limitedUser('other'), user: 'me' }, {}, /Permissions Violation/, /l1\.>/],
    ['the stream does not acknowledge', {}, { no_ack: true }, /mine does not acknowledge/, /turn off no_ack/],
    ['the stream is sealed', {}, { sealed: true }, /sealed/, /takes new messages/],
    ['no message can fit', {}, { max_msg_size: 100 }, /exceeds maximum/, /max_msg_size/],
  ])('says what to do when %s', async ([, options, settings, cause, advice], context) => {
    const { publish, streams } = await setUp(context, options)
    await streams.add({ name: 'mine', subjects: ['l1.>'] })
    await streams.update('mine', settings)
    await reports(publish(), cause, advice)
  })

  test('says so when the server has no JetStream', async (context) => {
    const { publish } = await setUp(context)
    await reports(publish((await testBroker('', [])).url), /jetstream is not enabled/, /enable JetStream/)
  })

  test.for([
    ['outlasts the duplicate window', 100e6, false],
    ['is done by another process', 3600e9, true],
  ])('waits for a full stream, and repeats nothing if the retry %s', async ([, window, restarts], context) => {
    const { publish, holds, streams, told } = await setUp(context)
    await streams.add({ name: 'mine', subjects: ['l1.>'], discard: 'new', max_msgs: 3, duplicate_window: window })
    const publisher = publish()
    await reports(publisher, /at block 2: .*maximum messages exceeded/, /raise the limits/)
    await expect.poll(() => publisher.problems.lasting(), PATIENT).toHaveLength(1)
    expect(await told('mine')).toHaveLength(3)
    if (restarts) await publisher.stop().then(() => publish())
    await streams.update('mine', { max_msgs: -1 })
    await holds('mine')
  })

  test('sends the undo of a block that was partly sent and then dropped', async (context) => {
    const { publish, holds, streams, stored, block, expected } = await setUp(context)
    const publisher = publish()
    await holds('shipgraph')
    const sent = (await expected()).length
    await streams.update('shipgraph', { discard: 'new', max_msgs: sent + 1 })
    const dropped = await block([pay('lost'), pay('never')])
    await reports(publisher, /maximum messages exceeded/, /raise the limits/)
    await block([pay('new')], 1)
    await reports(publisher, /at the undo/, /raise the limits/)
    await streams.update('shipgraph', { max_msgs: -1 })
    const story = async () =>
      (await stored('shipgraph')).slice(sent, sent + 3).map(({ data, block_num }) => data?.memo ?? `undo ${block_num}`)
    await expect.poll(story, PATIENT).toEqual(['lost', `undo ${dropped - 1}`, 'new'])
  })
})
