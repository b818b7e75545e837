import { describe, expect, test } from 'vitest'
import { hyperionClient } from '../../support/hyperion.js'
import { startApiOn } from '../../support/in-process.js'
import { expectedRows, lacksRecordings } from '../../support/node/recordings.js'
import { replayRig } from '../../support/rig.js'
import { until } from '../../support/waiting.js'
import { allRows, GET_ACTIONS, GET_TRANSACTION, seqsOf } from './expected.js'

/** A rig with the API on it. Nothing is cached, so that an answer shows at once what a test has changed. */
async function servedRig(context, name, { env = {}, ...options } = {}) {
  const rig = await replayRig(context, name, { env: { PARTITION_SIZE: '8', ...env }, ...options })
  const settings = { MAX_REQUESTS_PER_SECOND: '100000', CACHE_MB: '0' }
  const { origin } = await startApiOn(rig.url, settings, context.onTestFinished)
  const client = hyperionClient(() => origin)
  const page = (pos, offset, more = {}) => client.post(GET_ACTIONS, { account_name: 'alice', pos, offset, ...more })
  return { ...rig, ...client, page }
}

const alices = (test = (_) => true) =>
  expectedRows('accounts', 'receipts')
    .filter((one) => one.receiver === 'alice' && test(one))
    .map(({ recv_sequence }) => recv_sequence - 1)
const inBlocks = (first, last) => alices(({ block_num }) => first <= block_num && block_num <= last)
const refusal = (status, words) => ({ status, body: { message: expect.stringMatching(words) } })

describe.skipIf(lacksRecordings())('a poller of /v1/history/get_actions', () => {
  test('gets each deposit exactly once while the chain forks', async (context) => {
    const rig = await servedRig(context, 'forks', { replay: { at: 30 }, env: { PARTITION_SIZE: '128' } })
    const [taken, seen] = [[], new Set()]
    const keyOf = (sequence, transaction, data) => `${sequence} ${transaction} ${data.quantity} ${data.memo}`
    let pos = 0
    async function poll() {
      const { body } = await rig.page(pos, 200)
      for (const { irreversible, block_num, account_action_seq, global_action_seq, action_trace } of body.actions) {
        expect(irreversible).toBe(block_num <= body.last_irreversible_block)
        const { act, trx_id } = action_trace
        const key = act.name === 'transfer' && act.data.to === 'alice' && keyOf(global_action_seq, trx_id, act.data)
        if (key) seen.add(key)
        if (key && irreversible) taken.push(key)
        if (irreversible) pos = account_action_seq + 1
      }
      return body
    }

    rig.start()
    await rig.settlesAt(30)
    while (!rig.node.done) {
      rig.node.advance(8)
      // It polls while the blocks and the forks are stored.
      await until(async () => (await poll()).head_block_num === rig.node.head)
    }
    await rig.settlesAt(rig.node.head)
    const { last_irreversible_block } = await poll()

    const deposits = expectedRows('forks', 'actions').filter(
      ({ action, data }) => action === 'transfer' && data.to === 'alice',
    )
    expect(deposits.at(-1).block_num).toBeLessThanOrEqual(last_irreversible_block)
    expect(taken).toEqual(
      deposits.map(({ global_sequence, notified, transaction_id, data }) =>
        keyOf(Number(global_sequence) + notified.indexOf('alice') + 1, transaction_id, data),
      ),
    )
    expect(seen.size, 'some deposits that it saw were dropped by a fork').toBeGreaterThan(taken.length)
  })

  test('finds every pos among the holes of a narrow whitelist, above a late floor', async (context) => {
    const rig = await servedRig(context, 'accounts', {
      manifest: ['eosio', 'eosio.token'],
      env: { INDEX_FROM_BLOCK: '20' },
    })
    await rig.index({ to: 92 })
    for (const account_name of ['alice', 'eosio']) {
      const stored = expectedRows('accounts', 'receipts')
        .filter((one) => one.receiver === account_name && one.contract.startsWith('eosio') && one.block_num >= 20)
        .map(({ recv_sequence }) => recv_sequence - 1)
      for (let pos = 0; pos <= stored.at(-1) + 2; pos += account_name === 'eosio' ? 13 : 2) {
        expect(seqsOf(await rig.page(pos, 2, { account_name }))).toEqual(stored.filter((seq) => seq >= pos).slice(0, 2))
        expect(seqsOf(await rig.page(pos, -1, { account_name }))).toEqual(stored.filter((seq) => seq <= pos).slice(-2))
      }
    }
    expect(await rig.page(0, 5, { filter: 'vault:*' })).toMatchObject(refusal(422, "contract: 'vault'"))
  })

  test('rests on a filter that GraphQL has, with every comparison', async (context) => {
    const rig = await servedRig(context, 'accounts')
    await rig.index({ to: 92 })
    const query = `query ($where: actions_bool_exp) {
      actions(where: $where, order_by: {global_sequence: desc}, limit: 200) { global_sequence } }`
    const receipts = expectedRows('accounts', 'receipts')
    const expectFound = async (where, matches) => {
      const { body } = await rig.post('/v1/graphql', { query, variables: { where } })
      const expected = new Set(receipts.filter(matches).map(({ of_action }) => of_action))
      expect(body.data?.actions.map((one) => one.global_sequence) ?? body).toEqual([...expected].reverse())
    }
    const received = (by, recv_sequence) => ({ received: { by, recv_sequence } })
    for (const by of ['eosio', 'vault'])
      for (const [comparison, holds] of [
        [{ _eq: '33' }, (n) => n === 33],
        [{ _neq: '33' }, (n) => n !== 33],
        [{ _gt: '9', _lt: '120' }, (n) => n > 9 && n < 120],
        [{ _in: ['150', '2', '30'] }, (n) => [2, 30, 150].includes(n)],
        [{ _gte: '18446744073709551615' }, () => false],
        [{ _lt: '0' }, () => false],
      ])
        await expectFound(received(by, comparison), (one) => one.receiver === by && holds(Number(one.recv_sequence)))
    await expectFound(
      { _or: [received('alice', { _gte: '30' }), received('eosio', { _lte: '3' })] },
      ({ receiver, recv_sequence: n }) => (receiver === 'alice' && n >= 30) || (receiver === 'eosio' && n <= 3),
    )
    await expectFound(
      { ...received('bob'), _not: received('bob', { _gt: '5' }) },
      ({ receiver, recv_sequence }) => receiver === 'bob' && recv_sequence <= 5,
    )
  })

  test('stops at blocks that are lacking, and goes on once they are stored', async (context) => {
    const rig = await servedRig(context, 'accounts')
    await rig.index({ from: 60, to: 92 })
    expect(await rig.page(0, 100)).toMatchObject(refusal(503, 'lacks the blocks 1 to 59'))
    const later = inBlocks(60, 92)
    expect(seqsOf(await rig.page(-1, -100))).toEqual(later)
    expect(seqsOf(await rig.page(later[0], 100))).toEqual(later)
    expect(seqsOf(await rig.page(later.at(-1) + 1, 100))).toEqual([])

    await rig.index({ from: 1, to: 22 })
    const earlier = inBlocks(1, 22)
    const next = earlier.at(-1) + 1
    expect(later[0]).toBeGreaterThan(next)
    expect(seqsOf(await rig.page(0, 100))).toEqual(earlier)
    expect(await rig.page(next, 100)).toMatchObject(refusal(503, 'lacks the blocks 23 to 59'))
    expect(await rig.page(later[0] - 1, -5)).toMatchObject(refusal(503, 'lacks the blocks 23 to 59'))
    const unknown = { id: 'ab'.repeat(32) }
    expect(await rig.post(GET_TRANSACTION, unknown)).toMatchObject(refusal(503, '23 to 59'))
    expect(await rig.post(GET_TRANSACTION, { ...unknown, block_num_hint: 70 })).toMatchObject({ status: 500 })
    expect(await rig.post('/v1/trace_api/get_block', { block_num: 30 })).toMatchObject(refusal(503, '23 to 59'))

    await rig.query(`UPDATE internal.progress SET unavailable = '{[23,60)}'`)
    expect(await rig.page(next, 100)).toMatchObject(refusal(422, `no SHiP endpoint.*pos: ${later[0]}, or after: 60$`))
    const { timestamp } = expectedRows('accounts', 'blocks').find(({ block_num }) => block_num === 61)
    expect(seqsOf(await rig.page(next, 100, { after: 60 }))).toEqual(later)
    expect(seqsOf(await rig.page(next, 100, { after: timestamp }))).toEqual(inBlocks(61, 92))

    await rig.query(`UPDATE internal.progress SET unavailable = '{}'`)
    await rig.index({ from: 23, to: 59 })
    expect(seqsOf(await rig.page(0, 100))).toEqual(alices())

    await rig.query('UPDATE internal.progress SET retained_floor = 25')
    await rig.query('DELETE FROM internal.actions WHERE block_num < 25')
    const kept = inBlocks(25, 92)
    expect(await rig.page(0, 100)).toMatchObject(refusal(422, `1 to 24.*pruned.*pos: ${kept[0]}`))
    expect(seqsOf(await rig.page(kept[0], 100))).toEqual(kept)
    expect(seqsOf(await rig.page(-1, -100))).toEqual(kept)
    await rig.query('UPDATE internal.progress SET floor = 60')
    expect(await rig.page(0, 100)).toMatchObject(refusal(422, `1 to 24.*pruned.*pos: ${kept[0]}`))

    const block = expectedRows('accounts', 'receipts').findLast((one) => one.receiver === 'alice').block_num
    await rig.query(`UPDATE internal.progress SET snapshots = '{[${block},${block}]}'`)
    await rig.query(`DELETE FROM internal.actions WHERE block_num = ${block}`)
    expect(await rig.page(inBlocks(block, block)[0], 100)).toMatchObject(refusal(422, 'a restored node'))
  })

  test('stops where one contract is lacking, unless its filter leaves that out', async (context) => {
    const rig = await servedRig(context, 'accounts', { manifest: ['eosio.token'] })
    await rig.index({ to: 92 })
    await rig.apply(['eosio.token', 'stable.coin'])
    const tokens = alices(({ contract }) => contract === 'eosio.token')
    const hole = tokens.findIndex((seq, place) => seq !== place)
    await expect(allRows(rig, 'alice')).rejects.toThrow("the whitelist entry for 'stable.coin' lacks the blocks")
    expect(await rig.page(hole, 100)).toMatchObject(refusal(503, 'stable.coin'))
    expect(seqsOf(await rig.page(0, 100, { filter: 'eosio.token:*' }))).toEqual(tokens)
    await rig.index({ from: 1, to: 92 })
    expect(seqsOf(await rig.page(0, 100))).toEqual(
      alices(({ contract }) => ['eosio.token', 'stable.coin'].includes(contract)),
    )
  })

  test('is told to rewrite the blocks whose receipts are omitted, and can read around them', async (context) => {
    const rig = await servedRig(context, 'accounts')
    await rig.index({ to: 40 })
    await rig.index({ from: 41, to: 70 }, { OMIT: 'receipts' })
    await rig.index({ from: 71, to: 92 })
    const page = (pos, offset) => rig.page(pos, offset, { account_name: 'eosio' })
    const receipts = expectedRows('accounts', 'receipts').filter(({ receiver }) => receiver === 'eosio')
    const firstIn = (block) => receipts.findIndex(({ block_num }) => block_num === block)
    expect(await page(firstIn(50), 1)).toMatchObject(refusal(422, 'blocks 41 to 70.*index --rewrite'))
    expect(await page(firstIn(40), 20)).toMatchObject(refusal(422, 'blocks 41 to 70.*index --rewrite'))
    for (const pos of [30, firstIn(38), firstIn(71), firstIn(80)])
      expect(seqsOf(await page(pos, 2))).toEqual([pos, pos + 1])
  })
})
