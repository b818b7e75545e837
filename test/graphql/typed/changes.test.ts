import { describe, expect, test } from 'vitest'
import { guestbookAbi } from '../../../src/devchain/abis.js'
import { setAbi, token } from '../../../src/devchain/traffic.js'
import { applyProject, manifestFor, writeFiles } from '../../support/cli.js'
import { ask, post, socketClient, watch } from '../../support/clients.js'
import { serveDevChain } from '../../support/served.js'
import { SOON } from '../../support/waiting.js'

const mapping = (contract, more) => JSON.stringify({ chain: 'l1', contract, tables: [], ...more })
const sign = (id, text) => ({ contract: 'guestbook', action: 'sign', actor: 'alice', values: [id, 'alice', text] })

describe('typed fields on a moving chain', () => {
  const served = serveDevChain({ files: { 'mappings/app.yml': manifestFor(['*', 'guestbook']) } })
  const fieldsOf = async (type) => {
    const { __type } = await ask(served.origin, `{ __type(name: "${type}") { fields { name } } }`)
    return __type?.fields.map(({ name }) => name)
  }
  const entryFields = () => fieldsOf('rows_guestbook__entries_data')
  async function apply(files) {
    writeFiles(served.options.cwd, files)
    await applyProject(served.database, served.options.cwd)
  }

  test("'*' types no contract, and one that is named later is typed without a restart", async () => {
    await expect.poll(entryFields, SOON).toEqual(['id', 'author', 'message'])
    expect(await served.query(`SELECT FROM abis WHERE contract = 'eosio.token'`)).toHaveLength(1)
    expect((await fieldsOf('query_root')).filter((name) => name.includes('eosio'))).toEqual([])
    await apply({ 'mappings/app.yml': manifestFor(['*', 'guestbook', 'eosio.token']) })
    await expect.poll(() => fieldsOf('query_root'), SOON).toContain('rows_eosio_token__accounts')
  })

  test('an ABI change, and the fork that takes it back, change the schema and drop no subscription', async () => {
    const client = socketClient(served.origin)
    const old = watch(client, 'subscription { rows: rows_guestbook__entries { data { id message } } }')
    const rows = (seen) => seen.last()?.rows.map(({ data }) => Object.values(data))
    await served.block([sign('1', 'first')])
    await expect.poll(() => rows(old), SOON).toEqual([['1', 'first']])

    await served.block([setAbi('guestbook', 'remark'), sign('2', 'second')])
    await expect.poll(entryFields, SOON).toEqual(['id', 'author', 'remark'])
    const fresh = watch(client, 'subscription { rows: rows_guestbook__entries { data { id remark } } }')
    await expect
      .poll(() => [old, fresh].map(rows), SOON)
      .toEqual([
        [
          ['1', 'first'],
          ['2', null],
        ],
        [
          ['1', null],
          ['2', 'second'],
        ],
      ])

    await served.block([sign('3', 'third')], 1)
    await expect.poll(entryFields, SOON).toEqual(['id', 'author', 'message'])
    await expect
      .poll(() => rows(old), SOON)
      .toEqual([
        ['1', 'first'],
        ['3', 'third'],
      ])
    expect([old.failure, fresh.failure]).toEqual([undefined, undefined])
  })

  test("a mapping's override types the fields, whatever it calls them", async () => {
    const abi = guestbookAbi('FIELD')
    const name = `it's $1::text \\ "😀"`
    await apply({
      'mappings/fixed.json': JSON.stringify(abi).replaceAll('"FIELD"', () => JSON.stringify(name)),
      'mappings/guestbook.yml': mapping('guestbook', {
        abi_overrides: [{ first_block: 1, last_block: 1e6, file: 'fixed.json' }],
      }),
    })
    await served.block([sign('4', 'fourth')])
    const field = 'it_s__1__text_______'
    const query = `{ rows: rows_guestbook__entries(where: {data: {${field}: {_eq: "fourth"}}}) { data { text: ${field} } } }`
    await expect
      .poll(() => post(served.origin, { query }), SOON)
      .toEqual({ data: { rows: [{ data: { text: 'fourth' } }] } })
  })

  describe('indexes', () => {
    const indexes = async () =>
      Object.fromEntries(
        (
          await served.query(`SELECT obj_description(indexrelid) AS about, idx_tup_read::integer AS read
            FROM pg_stat_user_indexes WHERE indexrelname LIKE 'table_rows_typed%'`)
        ).map(({ about, read }) => [about?.split(' ')[0], read]),
      )
    const withIndexes = (accounts, stat = []) => ({
      'mappings/token.yml': mapping('eosio.token', {
        tables: [
          { table: 'accounts', indexes: accounts },
          { table: 'stat', indexes: stat },
        ],
      }),
    })

    test('are built while a long transaction is open and blocks are stored', async () => {
      await served.query(`INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data)
        SELECT 'other', 'eosio.token', 'accounts', n::text, 1, '', jsonb_build_object('balance', n || '.5 S' || n % 1000) FROM generate_series(1, 10000) n
        UNION ALL SELECT 'other', 'eosio.token', 'stat', n::text, 1, '', jsonb_build_object('issuer', 'i' || n) FROM generate_series(1, 5000) n
        UNION ALL SELECT 'other', 'eosio.token', kind, '', 1, '', jsonb_build_object('issuer', text, 'balance', '1.5 ' || text)
        FROM unnest(ARRAY['accounts', 'stat']) kind, (SELECT string_agg(md5(n::text), '') AS text FROM generate_series(1, 200) n) long`)
      await served.database.transaction(async ({ kysely }) => {
        await kysely.deleteFrom('table_rows').where('chain', '=', 'none').execute()
        await apply(withIndexes(['balance.amount', 'balance.symbol', 'balance.text', 'nowhere'], ['issuer']))
        await expect
          .poll(
            () => served.query('SELECT FROM pg_stat_progress_create_index WHERE datname = current_database()'),
            SOON,
          )
          .toHaveLength(1)
        await served.block([token('transfer', 'alice', 'alice', 'bob', '1.0000 EOS', '')])
      })
      await expect.poll(() => served.server.output().match(/built an index/g), SOON).toHaveLength(4)
      expect(served.server.output()).toContain('there can be no index on nowhere of eosio.token accounts')
    })

    test.each([
      ['balance.amount', 'accounts(order_by: {data: {balance: {amount: desc}}}, limit: 3)', 3],
      ['balance.amount', 'accounts(where: {data: {balance: {amount: {_gt: "9995", _lt: "20000"}}}})', 6],
      ['balance.symbol', 'accounts(where: {data: {balance: {symbol: {_eq: "S7"}}}})', 10],
      ['balance.text', 'accounts(where: {data: {balance: {text: {_eq: "7.5 S7"}}}})', 1],
      ['issuer', 'stat(order_by: {data: {issuer: asc}}, limit: 5)', 5],
    ])('on %s serves %s', async (path, field, count) => {
      const before = (await indexes())[path]
      expect((await ask(served.origin, `{ rows: rows_eosio_token__${field} { scope } }`)).rows).toHaveLength(count)
      // A connection reports what it has read when it ends.
      await served.query(`SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
        WHERE datname = current_database() AND application_name = 'shipgraph reader'`)
      await expect.poll(async () => (await indexes())[path] - before, SOON).toBeGreaterThanOrEqual(count)
      expect((await indexes())[path] - before).toBeLessThan(100)
    })

    test('go when the mapping no longer asks for them, and a build that waits does not hold up a stop', async () => {
      await apply(withIndexes(['balance.amount']))
      await expect.poll(async () => Object.keys(await indexes()), SOON).toEqual(['balance.amount'])
      await served.database.transaction(async ({ kysely }) => {
        await kysely.deleteFrom('table_rows').where('chain', '=', 'none').execute()
        await apply(withIndexes(['balance.amount', 'balance.symbol']))
        const building = () =>
          served.query('SELECT FROM pg_stat_progress_create_index WHERE datname = current_database()')
        await expect.poll(building, SOON).toHaveLength(1)
        expect(await served.server.stop()).toMatchObject({ code: 0 })
        expect(await building()).toEqual([])
      })
    })
  })
})
