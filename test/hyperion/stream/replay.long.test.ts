import { describe, expect, test } from 'vitest'
import { briefDelta as briefExpectedDelta, expectedActions } from '../../feed/following.js'
import { differencesFromSample, serveHyperion } from '../../support/hyperion.js'
import { expectedRows, lacksRecordings, recordingInfo } from '../../support/node/recordings.js'
import { AT_ONCE } from '../../support/waiting.js'
import { briefAction, briefDelta, hyperionStream, streamSocket } from './clients.js'

/** The recording has neither the data nor the payer of a deleted row. */
const PRESENT = { field: 'present', value: 1 }

describe.skipIf(lacksRecordings())('the stream, replaying accounts', () => {
  const served = serveHyperion()
  const actionsWhere = (keep) => expectedActions('accounts', keep)
  const deltasWhere = (keep) => expectedRows('accounts', 'table_deltas').filter(keep).map(briefExpectedDelta).sort()
  const blockAt = (num) => expectedRows('accounts', 'blocks').find(({ block_num }) => block_num === num)
  const isTransfer = ({ action }) => action === 'transfer'

  test("Hyperion's client gets the expected actions, as final too, and hangs up after read_until", async () => {
    const seen = await hyperionStream(served.origin)
    const request = { contract: '*', action: 'transfer', account: 'vault', start_from: 23, read_until: 31, filters: [] }
    expect(await seen.client.streamActions(request)).toMatchObject({ status: 'OK', currentBlockNum: 92 })
    await expect.poll(() => seen.client.online, AT_ONCE).toBe(false)
    const expected = expectedRows('accounts', 'actions').filter(
      (row) => isTransfer(row) && row.notified.includes('vault') && row.block_num >= 23 && row.block_num <= 31,
    )
    const receipts = expectedRows('accounts', 'receipts')
    expect(seen.rows).toMatchObject(
      expected.map(({ global_sequence, block_num, transaction_id, contract, authorization, data }) => ({
        type: 'action',
        mode: 'history',
        content: {
          global_sequence: Number(global_sequence),
          block_num,
          block_id: blockAt(block_num).block_id,
          timestamp: blockAt(block_num).timestamp.slice(0, -1),
          trx_id: transaction_id,
          act: { account: contract, authorization, data: { ...data, amount: Number.parseFloat(data.quantity) } },
          receipts: receipts
            .filter(({ of_action }) => of_action === global_sequence)
            .map(({ receiver, global_sequence, recv_sequence, auth_sequence }) => ({
              receiver,
              global_sequence,
              recv_sequence,
              auth_sequence,
            })),
        },
      })),
    )
    await expect.poll(() => seen.final.length, AT_ONCE).toBe(expected.length)
  })

  test("Hyperion's client gets the expected deltas, with the fields of the sample", async () => {
    const seen = await hyperionStream(served.origin)
    const request = { code: 'eosio.token', table: 'accounts', scope: '', payer: '', start_from: 1, read_until: 0 }
    await seen.client.streamDeltas(request)
    await expect.poll(() => seen.libs.length, AT_ONCE).toBe(1)
    const deltas = seen.rows.map(({ content }) => content)
    expect(deltas.map(briefDelta).sort()).toEqual(
      deltasWhere(({ contract, table }) => contract === 'eosio.token' && table === 'accounts'),
    )
    const answer = { query_time_ms: 0, total: { value: 0, relation: 'eq' }, deltas }
    expect(differencesFromSample('v2-get_deltas', answer)).toEqual([])
  })

  test('a replay has its marks and counts, and lib_update comes only after it', async () => {
    const { chain_id } = recordingInfo('accounts')
    const client = streamSocket(served.origin)
    const filters = [{ field: '@transfer.amount', operator: 'gt', value: 100 }]
    const request = await client.actions({ start_from: 2, filters })
    const rows = await request.replayed()
    await expect.poll(() => client.of('lib_update').length, AT_ONCE).toBe(1)
    const [init, ...rest] = request.messages()
    const marks = { mode: 'history', reqUUID: request.ack.reqUUID }
    const results = actionsWhere(isTransfer).length
    expect(init).toEqual({ ...marks, type: 'trace_init', first_block: 2, results, relation: 'eq' })
    expect(rest.pop()).toEqual({ ...marks, type: 'history_end', message: { lastBlock: 92 } })
    expect(rows.length + rest.reduce((sum, { filtered }) => sum + filtered, 0)).toBe(results)
    const [{ irreversible_block }] = await served.query('SELECT irreversible_block FROM sync_status')
    expect([client.events[0], client.events.at(-1)]).toEqual([
      { name: 'handshake', body: { chain: 'l1', chain_id } },
      {
        name: 'lib_update',
        body: { chain_id, block_num: irreversible_block, block_id: blockAt(irreversible_block).block_id },
      },
    ])
  })

  test('names, blocks, offsets and times choose the rows', async () => {
    const client = streamSocket(served.origin)
    const between = (first, last) => (row) => row.block_num >= first && row.block_num <= last
    const timeOf = (num, moreMs = 0) => new Date(Date.parse(blockAt(num).timestamp) + moreMs).toISOString()
    const involves = (name) => (row) =>
      [row.contract, ...row.notified, ...row.authorization.map(({ actor }) => actor)].includes(name)
    for (const [fields, keep] of [
      [{ contract: '*', action: '', account: null, start_from: 1 }, () => true],
      [{ contract: 'stable.coin', start_from: '1' }, ({ contract }) => contract === 'stable.coin'],
      [{ account: 'puppet', start_from: 1, ignore_live: true }, involves('puppet')],
      [{ start_from: -30, read_until: -7 }, between(62, 85)],
      [{ start_from: -1000, read_until: 5 }, between(1, 5)],
      [{ start_from: timeOf(17), read_until: timeOf(24).slice(0, -1) }, between(17, 24)],
      [{ start_from: timeOf(17, 1), read_until: timeOf(24, -1) }, between(18, 23)],
      [{ start_from: '2000-01-01', read_until: 3 }, between(1, 3)],
      [{ start_from: 90, read_until: '2999-01-01T00:00:00Z' }, between(90, 92)],
      [{ start_from: 1000 }, () => false],
    ]) {
      const rows = await (await client.actions(fields)).replayed()
      expect(rows.map(briefAction), JSON.stringify(fields)).toEqual(actionsWhere(keep))
    }
    for (const [fields, keep] of [
      [{ code: '*', table: '*' }, () => true],
      [{ table: 'accounts', scope: 'bob' }, ({ table, scope }) => table === 'accounts' && scope === 'bob'],
      [{ payer: 'vault', filters: [PRESENT] }, ({ payer }) => payer === 'vault'],
      [{ filters: [PRESENT, { field: 'data.owner', value: 'vault' }] }, ({ data }) => data?.owner === 'vault'],
      [
        { filters: [PRESENT, { field: '@accounts.symbol', value: 'GOLD' }] },
        ({ data }) => / GOLD$/.test(data?.balance),
      ],
    ]) {
      const rows = await (await client.deltas({ ...fields, start_from: 1 })).replayed()
      expect(rows.map(briefDelta).sort(), JSON.stringify(fields)).toEqual(deltasWhere(keep))
      expect(rows).not.toEqual([])
    }
  })

  test('filters take every operator', async () => {
    const client = streamSocket(served.origin)
    const transfers = (keep) => (row) => isTransfer(row) && keep(row.data, Number.parseFloat(row.data.quantity))
    const where = (field, operator, value) => ({ field, operator, value })
    const [toBob, fromBob] = [where('@transfer.to', undefined, 'bob'), where('act.data.from', 'eq', 'bob')]
    for (const [filters, keep, filter_op] of [
      [[toBob], transfers(({ to }) => to === 'bob')],
      [[toBob, fromBob], transfers(({ to, from }) => to === 'bob' || from === 'bob'), 'or'],
      [[fromBob, where('transfer.to', 'ne', 'alice')], transfers(({ to, from }) => from === 'bob' && to !== 'alice')],
      [[where('@transfer.to', 'eq', ['dave', 'carol'])], transfers(({ to }) => ['dave', 'carol'].includes(to))],
      [[where('@transfer.amount', 'eq', '1.0000')], transfers((_, amount) => amount === 1)],
      [[where('@transfer.amount', 'gt', 25)], transfers((_, amount) => amount > 25)],
      [[where('@transfer.amount', 'gte', '25')], transfers((_, amount) => amount >= 25)],
      [[where('@transfer.quantity', 'lt', 2)], transfers((_, amount) => amount < 2)],
      [[where('@transfer.quantity', 'lte', '13 GOLD')], transfers(({ quantity }) => /^(2|13) GOLD/.test(quantity))],
      [[where('act.data.memo', 'contains', '☕')], ({ data }) => data.memo?.includes('☕')],
      [[where('act.data.memo', 'starts_with', '>cold')], ({ data }) => data.memo?.startsWith('>cold')],
      [[where('act.data.memo', 'ends_with', 'back')], ({ data }) => data.memo?.endsWith('back')],
      [[where('act.data.memo', 'eq', '支付 42 号订单')], ({ data }) => data.memo === '支付 42 号订单'],
      [[where('notified', 'contains', 'cold.store')], (row) => [row.contract, ...row.notified].includes('cold.store')],
      [
        [where('act.authorization.actor', 'eq', 'dave')],
        (row) => row.authorization.some((one) => one.actor === 'dave'),
      ],
      [
        [where('@newaccount.newact', 'eq', 'bob')],
        ({ action, data }) => action === 'newaccount' && data.name === 'bob',
      ],
      [
        [toBob, where('block_num', 'gt', 90)],
        (row) => row.block_num > 90 || (isTransfer(row) && row.data.to === 'bob'),
        'or',
      ],
    ]) {
      const rows = await (await client.actions({ start_from: 1, filters, filter_op })).replayed()
      expect(rows.map(briefAction), JSON.stringify(filters)).toEqual(actionsWhere(keep))
      expect(rows).not.toEqual([])
    }
    const hostile = [`'"]) || true`, '\0', '\ud800'].map((text) => where(`act.data.x${text.slice(1)}`, 'eq', text))
    expect(await (await client.actions({ start_from: 1, filters: hostile, filter_op: 'or' })).replayed()).toEqual([])
  })

  test('a bad request gets an ack that names its fault', async () => {
    const client = streamSocket(served.origin)
    for (const [fields, named] of [
      [null, 'action_stream_request must come with an object'],
      [{ contract: 'Not A Name' }, 'contract must be'],
      [{ account: ['alice'] }, 'account must be'],
      [{ start_from: 'yesterday' }, 'start_from must be'],
      [{ start_from: 1.5 }, 'start_from must be'],
      [{ start_from: 1.7e12 }, 'start_from is beyond'],
      [{ start_from: 50, read_until: 40 }, 'read_until is block 40'],
      [{ read_until: 40 }, 'read_until is block 40'],
      [{ ignore_live: true }, 'ignore_live needs'],
      [{ filters: {} }, 'filters must be'],
      [{ filters: [{ field: 'to', value: 'bob' }] }, 'filters[0].field must be'],
      [{ filters: [{ field: 'act.name' }] }, 'filters[0].value must be'],
      [{ filters: [{ field: 'act.name', value: 1, operator: 'like' }] }, 'filters[0].operator must be'],
      [{ filter_op: 'xor' }, 'filter_op must be'],
    ]) {
      const { ack } = await client.actions(fields)
      expect(ack).toMatchObject({ status: 'ERROR', message: expect.stringContaining(named) })
    }
    client.socket.emit('delta_stream_request', { scope: 'NO' })
    await expect.poll(() => client.of('error'), AT_ONCE).toMatchObject([{ message: expect.stringMatching(/^scope /) }])
    expect(await client.socket.emitWithAck('other')).toMatchObject({ status: 'ERROR', code: 'not-found' })
    const polling = await fetch(`${served.origin}/stream/?EIO=4&transport=polling`)
    expect([polling.status, (await polling.json()).message]).toEqual([400, expect.stringContaining('websocket')])
  })

  test('a replay keeps the pace of a client that acks', async () => {
    const held = []
    let isHolding = false
    const client = streamSocket(served.origin, {
      onBatch(ack) {
        if (isHolding) held.push(ack)
        else ack({ status: true })
        isHolding = true
      },
    })
    const paced = await client.actions({ start_from: 1 })
    await expect.poll(() => held.length, AT_ONCE).toBeGreaterThan(0)
    // The same replay, begun later and not paced, ends first.
    await (await streamSocket(served.origin).actions({ start_from: 1 })).replayed()
    expect(paced.messages().at(-1).type).toBe('action_trace')
    await expect
      .poll(() => {
        for (const ack of held.splice(0)) ack({ status: true })
        return paced.rows().map(briefAction)
      }, AT_ONCE)
      .toEqual(actionsWhere(() => true))
  })
})
