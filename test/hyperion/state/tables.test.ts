import { ABI, APIClient, Serializer } from '@wharfkit/antelope'
import { HyperionAPIClient } from '@wharfkit/hyperion'
import { describe, expect, test } from 'vitest'
import { differencesFromSample, serveHyperion } from '../../support/hyperion.js'
import { expectedRows, lacksRecordings } from '../../support/node/recordings.js'

const plain = (value) => JSON.parse(JSON.stringify(value))
const byKey = (a, b) => Number(a.scope > b.scope) - Number(a.scope < b.scope) || Number(a.row_key) - Number(b.row_key)

describe.skipIf(lacksRecordings())("a table's history", () => {
  const blocks = lacksRecordings() ? [] : expectedRows('accounts', 'blocks')
  const served = serveHyperion({ node: true })
  const history = () => new HyperionAPIClient(new APIClient({ url: served.origin })).v2.history
  const deltas = () => expectedRows('accounts', 'table_deltas')
  const blockAt = (num) => blocks.find(({ block_num }) => block_num === num)

  /** The recording has no data for a delete. */
  function shown({ contract: code, table, scope, row_key: primary_key, block_num, present, payer, data }) {
    const { block_id, timestamp } = blockAt(block_num)
    const [amount, symbol] = table === 'accounts' && present ? data.balance.split(' ') : []
    return {
      ...{ code, table, scope, primary_key, block_num, block_id },
      timestamp: timestamp.slice(0, -1),
      present: Number(present),
      ...(present && { payer, data: symbol ? { amount: Number(amount), symbol } : data }),
    }
  }

  test('get_deltas gives the expected deltas, by every filter and in either order', async () => {
    const time = (num) => blockAt(num).timestamp.slice(0, -1)
    for (const [asked, matches] of [
      [{}, () => true],
      [{ code: 'vault,cold.store' }, ({ contract }) => ['vault', 'cold.store'].includes(contract)],
      [
        { table: 'accounts', scope: 'bob,dave' },
        (one) => one.table === 'accounts' && ['bob', 'dave'].includes(one.scope),
      ],
      [{ scope: 'GOLD' }, ({ scope }) => scope === '......24dlbob'],
      [{ code: 'vault', primary_key: '1' }, (one) => one.contract === 'vault' && one.row_key === '1'],
      [{ payer: 'carol' }, ({ payer }) => payer === 'carol'],
      [{ present: '0' }, ({ present }) => !present],
      [{ after: '21', before: '24' }, ({ block_num }) => block_num >= 21 && block_num <= 24],
      [{ after: time(21), before: time(24) }, ({ block_num }) => block_num >= 21 && block_num <= 24],
    ]) {
      const expected = deltas()
        .filter(matches)
        .sort(
          (a, b) =>
            a.block_num - b.block_num ||
            `${a.contract} ${a.table}`.localeCompare(`${b.contract} ${b.table}`) ||
            byKey(a, b),
        )
        .map(shown)
      const get = async (more) => (await served.get('/v2/history/get_deltas', { ...asked, ...more })).body
      expect(expected).not.toEqual([])
      expect(await get({ sort: 'asc', limit: 5000 })).toMatchObject({ deltas: expected })
      expect(await get({ skip: 1 })).toMatchObject({
        total: { value: expected.length, relation: 'eq' },
        deltas: expected.toReversed().slice(1, 11),
      })
    }
    const { body } = await served.get('/v2/history/get_deltas', { table: 'accounts', track: 3 })
    expect(body.total).toEqual({ value: 3, relation: 'gte' })
    expect(differencesFromSample('v2-get_deltas', body)).toEqual([])
  })

  test('wharfkit reads deltas, also without a payer', async () => {
    const expected = deltas().filter((one) => one.contract === 'stable.coin' && one.scope === 'bob')
    for (const payer of ['stable.coin', undefined]) {
      const answer = plain(await history().get_deltas('stable.coin', 'bob', 'accounts', payer))
      expect(answer.deltas.map(({ data }) => data.balance)).toEqual(expected.map(({ data }) => data.balance).reverse())
    }
  })

  test.for([
    ['eosio.token', 'accounts', 20],
    ['eosio.token', 'accounts', 21],
    ['vault', 'deposits', 33],
    ['vault', 'deposits', 92],
  ])('get_table_state of %s %s at block %i, in pages of any size', async ([code, table, block_num]) => {
    const past = deltas().filter((one) => one.contract === code && one.table === table && one.block_num <= block_num)
    const rows = new Map(past.map((one) => [`${one.scope} ${one.row_key}`, one]))
    const expected = [...rows.values()]
      .filter(({ present }) => present)
      .sort(byKey)
      .map(shown)
    expect(plain(await history().get_table_state(code, table, block_num)).results).toMatchObject(expected)
    const [results, asked] = [[], { code, table, block_num, limit: 3, after_key: '' }]
    do {
      const { body } = await served.get('/v2/history/get_table_state', asked)
      results.push(...body.results)
      asked.after_key = body.next_key
    } while (asked.after_key)
    expect(results).toMatchObject(expected)
  })

  test("get_table_state has the sample's fields, and refuses what it cannot know", async () => {
    const get = (more) => served.get('/v2/history/get_table_state', { code: 'eosio.token', table: 'stat', ...more })
    expect(differencesFromSample('v2-get_table_state', (await get({ block_num: 50 })).body)).toEqual([])
    expect(await get({ block_num: 93 })).toMatchObject({
      status: 422,
      body: { message: expect.stringContaining('92') },
    })
    expect(await get({ after_key: `a-${2n ** 64n}` })).toMatchObject({ status: 400 })
  })

  test('get_abi_snapshot gives the ABI of each setabi from its block on', async () => {
    const setabis = expectedRows('accounts', 'actions').filter(({ action }) => action === 'setabi')
    const get = async (query) => (await served.get('/v2/history/get_abi_snapshot', query)).body
    for (const { block_num, data } of setabis) {
      const abi = Serializer.decode({ type: ABI, data: data.abi })
      const snapshot = await history().get_abi_snapshot(data.account, block_num)
      expect([Number(snapshot.block_num), snapshot.abi.equals(abi)]).toEqual([block_num, true])
    }
    const { block_num } = setabis.find(({ data }) => data.account === 'carol')
    expect(await get({ contract: 'carol', block: block_num - 1 })).toMatchObject({
      present: false,
      error: expect.any(String),
    })
    expect(await get({ contract: 'carol' })).toMatchObject({ present: true, block_num })
    expect(await get({ contract: 'carol' })).not.toHaveProperty('abi')
    expect(differencesFromSample('v2-get_abi_snapshot', await get({ contract: 'eosio.token', fetch: true }))).toEqual(
      [],
    )
  })
})
