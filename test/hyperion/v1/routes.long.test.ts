import { APIClient } from '@wharfkit/antelope'
import { JsonRpc } from 'eosjs'
import { describe, expect, test } from 'vitest'
import { differencesFromSample, serveHyperion } from '../../support/hyperion.js'
import { expectedRows, lacksRecordings } from '../../support/node/recordings.js'
import { from, GET_ACTIONS, GET_TRANSACTION, nodeTraces, rpcSamples, seqsOf, servedTraces } from './expected.js'

describe.skipIf(lacksRecordings())('the v1 routes', () => {
  const served = serveHyperion({ node: true })
  const ofAlice = (request) => served.post(GET_ACTIONS, { account_name: 'alice', ...request })
  const receiptsOf = (account) => expectedRows('accounts', 'receipts').filter(({ receiver }) => receiver === account)
  const nodeBlocks = () =>
    rpcSamples('accounts').filter(({ path, status }) => path.endsWith('get_block') && status === 200)

  test('give each account the traces that it received', async () => {
    const expected = await nodeTraces('accounts')
    const rows = await servedTraces(served, expected)
    expect(rows.map((row) => row.action_trace)).toMatchObject(expected)

    const receipts = expectedRows('accounts', 'receipts')
    const actions = new Map(expectedRows('accounts', 'actions').map((one) => [one.global_sequence, one]))
    const blocks = new Map(expectedRows('accounts', 'blocks').map((one) => [one.block_num, one]))
    const ordinalOf = (sequence) => actions.get(sequence)?.action_ordinal ?? 0
    expect(rows).toMatchObject(
      receipts.map(({ global_sequence, of_action, recv_sequence, block_num, hex_data }) => ({
        global_action_seq: Number(global_sequence),
        account_action_seq: recv_sequence - 1,
        block_num,
        block_time: new Date(blocks.get(block_num).timestamp).toISOString().slice(0, -1),
        action_trace: {
          act: hex_data ? { hex_data } : {},
          trx_id: actions.get(of_action).transaction_id,
          producer_block_id: blocks.get(block_num).block_id,
          closest_unnotified_ancestor_action_ordinal: ordinalOf(
            of_action === global_sequence ? actions.get(of_action).parent : of_action,
          ),
        },
      })),
    )
  })

  test.each([
    [{}, from(16, 35)],
    [{ pos: null, offset: null }, from(16, 35)],
    [{ pos: 11, offset: 10 }, from(11, 20)],
    [{ pos: '0', offset: '2' }, [0, 1]],
    [{ pos: 34, offset: 10 }, [34, 35]],
    [{ pos: 36, offset: 10 }, []],
    [{ pos: 1e30, offset: 10 }, []],
    [{ pos: 0, offset: 2 ** 40 }, from(0, 35)],
    [{ pos: 7, offset: 0 }, [7]],
    [{ pos: 36, offset: 0 }, []],
    [{ pos: 10, offset: -3 }, from(7, 10)],
    [{ pos: 1, offset: -5 }, [0, 1]],
    [{ pos: 500, offset: -1 }, [34, 35]],
    [{ pos: -1, offset: -1 }, [35]],
    [{ pos: -1, offset: -1e30 }, from(0, 35)],
    [{ pos: -1, offset: 0 }, [35]],
    [{ pos: -1, offset: 5 }, [35]],
    [{ pos: -3, offset: -2 }, [32, 33]],
    [{ pos: -5, offset: 2 }, [31, 32]],
    [{ pos: -50, offset: -2 }, []],
    [{ pos: 3, offset: 3, sort: 'desc' }, [5, 4, 3]],
    [{ pos: -1, offset: -2, sort: 'desc' }, [35, 34]],
  ])('page by %j', async (request, seqs) => {
    expect(seqsOf(await ofAlice(request))).toEqual(seqs)
  })

  test('filter by names, blocks and times', async () => {
    const receipts = receiptsOf('alice')
    const seqsWhere = (test) => receipts.filter(test).map(({ recv_sequence }) => recv_sequence - 1)
    const all = async (request) => seqsOf(await ofAlice({ pos: 0, offset: 100, ...request }))
    const [first, last] = [receipts[5].block_num, receipts[20].block_num]
    const timeOf = (num) => expectedRows('accounts', 'blocks').find(({ block_num }) => block_num === num).timestamp
    const between = seqsWhere(({ block_num }) => first <= block_num && block_num <= last)
    expect(await all({ after: first, before: last })).toEqual(between)
    expect(await all({ after: timeOf(first), before: timeOf(last) })).toEqual(between)
    expect(await all({ filter: 'eosio.token:transfer,stable.coin:*' })).toEqual(
      seqsWhere(
        ({ contract, action }) => contract === 'stable.coin' || (contract === 'eosio.token' && action === 'transfer'),
      ),
    )
  })

  test.each([
    [GET_ACTIONS, {}, 'account_name'],
    [GET_ACTIONS, { account_name: 'alice', pos: -1001 }, 'pos'],
    [GET_ACTIONS, { account_name: 'alice', offset: 1.5 }, 'offset'],
    [GET_TRANSACTION, { id: 'abcdef%%' }, 'id'],
    ['/v1/trace_api/get_block', {}, 'block_num'],
  ])('refuse %s with %j', async (path, request, name) => {
    expect(await served.post(path, request)).toMatchObject({
      status: 400,
      body: { message: expect.stringMatching(`^${name} `) },
    })
  })

  test('give the traces that the node answered to each push', async () => {
    const flat = ({ inline_traces = [], ...trace }) => [trace, ...inline_traces.flatMap(flat)]
    const pushed = rpcSamples('accounts').filter(({ body }) => body.processed?.receipt)
    expect(pushed.length).toBeGreaterThan(3)
    for (const { transaction_id: id, processed } of pushed.map(({ body }) => body)) {
      const { body } = await served.post(GET_TRANSACTION, { id })
      const traces = processed.action_traces.flatMap(flat)
      expect(body.traces).toEqual(traces.map((one) => ({ ...one, elapsed: 0, producer_block_id: expect.any(String) })))
      expect(body.trx).toMatchObject({
        receipt: { status: 'executed', net_usage_words: processed.receipt.net_usage_words, trx: [0, id] },
        trx: { actions: [traces[0].act] },
      })
    }
  })

  test("give a transaction as the node's block has it, and spell its actions in the same way", async () => {
    const receipts = nodeBlocks().flatMap(({ body }) => body.transactions.map((one, place) => ({ ...one, place })))
    expect(receipts.length).toBeGreaterThan(5)
    for (const { trx, place, ...receipt } of receipts) {
      const { body } = await served.post(GET_TRANSACTION, { id: trx.id.slice(0, 12).toUpperCase() })
      expect(body).toMatchObject({
        id: trx.id,
        transaction_num: place,
        trx: {
          receipt: { ...receipt, trx: [1, { packed_trx: trx.packed_trx, signatures: trx.signatures }] },
          trx: { ...trx.transaction, signatures: trx.signatures },
        },
      })
      const own = body.traces.filter((trace) => trace.creator_action_ordinal === 0).map(({ act }) => act)
      const { context_free_actions, actions } = trx.transaction
      expect(own).toEqual([...context_free_actions, ...actions].map((act) => ({ hex_data: act.data, ...act })))
    }
  })

  test("answer a node's error for an unknown transaction", async () => {
    expect(await served.post(GET_TRANSACTION, { id: 'ab'.repeat(32) })).toMatchObject({
      status: 500,
      body: { code: 500, error: { code: 3040011, name: 'tx_not_found' } },
    })
  })

  test('have the fields of the samples', async () => {
    const [{ trx }] = nodeBlocks()[1].body.transactions
    const { body: page } = await ofAlice({ filter: 'eosio.token:transfer' })
    for (const name of ['v1-get_actions-forward', 'v1-get_actions-latest'])
      expect(differencesFromSample(name, page)).toEqual([])
    const data = ['traces[].act.data', 'trx.trx.actions[].data']
    const ask = async (traces) => (await served.post(GET_TRANSACTION, { id: trx.id, traces })).body
    expect(differencesFromSample('v1-get_transaction', await ask(true), data)).toEqual([])
    expect(differencesFromSample('v1-get_transaction-no-traces', await ask(false), data)).toEqual([])
    expect(await ask(false)).not.toHaveProperty('traces')
  })

  test('serve @wharfkit/antelope and eosjs', async () => {
    const { history } = new APIClient({ url: served.origin }).v1
    const eosjs = new JsonRpc(served.origin, { fetch })
    const sequences = receiptsOf('vault').map(({ global_sequence }) => Number(global_sequence))
    const { actions } = await history.get_actions('vault', 3, 5)
    expect(actions.map((row) => Number(row.global_action_seq))).toEqual(sequences.slice(3, 8))
    const newest = await eosjs.history_get_actions('vault')
    expect(newest.actions.map((row) => row.global_action_seq)).toEqual(sequences.slice(-20))

    const [{ block_num, action_trace }] = newest.actions
    expect(Number((await history.get_transaction(action_trace.trx_id)).block_num)).toBe(block_num)
    expect((await eosjs.history_get_transaction(action_trace.trx_id)).traces).toContainEqual(action_trace)
  })

  test('give a block with its traces', async () => {
    const { id, block_num, previous, producer, timestamp, transactions } = nodeBlocks()[2].body
    const { body } = await served.post('/v1/trace_api/get_block', { block_num })
    expect(body).toMatchObject({
      id,
      number: block_num,
      previous_id: previous,
      producer,
      timestamp: `${timestamp}Z`,
      status: 'irreversible',
    })
    // The first is onblock.
    expect(body.transactions.slice(1).map((one) => one.id)).toEqual(transactions.map(({ trx }) => trx.id))
    expect(body.transactions.flatMap(({ actions }) => actions)).toMatchObject(
      expectedRows('accounts', 'receipts')
        .filter((one) => one.block_num === block_num)
        .map(({ global_sequence, receiver, contract, action, hex_data }) => ({
          global_sequence: Number(global_sequence),
          receiver,
          account: contract,
          action,
          ...(hex_data && { data: hex_data }),
        })),
    )
    expect((await served.post('/v1/trace_api/get_block', { block_id: id })).body).toEqual(body)
    for (const request of [{ block_num: 93 }, { block_id: id.slice(0, 8).padEnd(64, '0') }])
      expect((await served.post('/v1/trace_api/get_block', request)).status).toBe(404)
  })
})
