import { beforeAll, describe, expect, test } from 'vitest'
import { post, socketClient, watch } from '../../support/clients.js'
import { lacksRecordings } from '../../support/node/recordings.js'
import { isOnCitus } from '../../support/postgres/citus.js'
import { serveDatabase } from '../../support/served.js'
import { BUSY, expectedOf, storeChains, TOUR, TWIN } from './chains.js'
import { checkQueries, listRequest, PATIENT, ROUNDS } from './checks.js'
import { matching } from './evaluation.js'
import { EXTREMES } from './extremes.js'
import { eventsRequest, expectReadToEnd, streamRequest } from './feeds.js'
import { Requests, rootField } from './requests.js'

const CHAINS = [TOUR, TWIN, BUSY]

describe.skipIf(lacksRecordings())('random requests on three chains equal an evaluation in memory', () => {
  let [nodes, expected] = [[], {}]
  const served = serveDatabase(async (database, cleanUp) => {
    nodes = await storeChains(database, CHAINS, cleanUp)
    expected = expectedOf(CHAINS, nodes)
  }, PATIENT)
  beforeAll(async () => {
    await served.query('ANALYZE')
    expect(await served.query('SELECT chain, first_block, last_block, reason FROM block_gaps')).toEqual([
      { chain: 'busy', first_block: 15, last_block: 32, reason: 'skipped' },
    ])
  })

  test.each([
    ['actions', 400],
    ['actions_eosio_token__transfer', 120],
    ['actions_mining_game__mine', 60],
    ['actions_collectibles__logmint', 40],
    ['blocks', 60],
    ['transactions', 80],
    ['table_deltas', 150],
    ['table_rows', 60],
    ['rows_eosio_token__accounts', 30],
  ])('%s', (name, runs) => checkQueries(served.origin, new Requests(expected, runs), name, { runs }))

  test.each(Object.entries(EXTREMES))('at the extremes: %s', async (_, requestOf) => {
    const [name, page] = requestOf(expected)
    const field = rootField(name)
    const rows = field.rowsOf(expected[field.table])
    const { declared, variables, answer, ...list } = listRequest(field, {
      keys: [],
      distinctOn: [],
      limit: 20,
      offset: 0,
      ...page,
    })
    const query = `query (${declared}) { ${list.field} all: ${name}_aggregate(where: $where) { aggregate { count } } }`
    expect(await post(served.origin, { query, variables })).toEqual({
      data: { [name]: answer(rows), all: { aggregate: { count: matching(rows, page.where).length } } },
    })
  })

  test.each([
    ['table_rows', 100],
    ['rows_eosio_token__accounts', 50],
  ])('%s at a past block', (name, runs) =>
    checkQueries(served.origin, new Requests(expected, runs), name, { runs, lastBlock: 115 }),
  )

  test.each([
    ['streams', streamRequest, 80],
    ['events', eventsRequest, 40],
  ])('%s from random places', async (_, requestOf, runs) => {
    const requests = new Requests(expected, runs)
    for (let round = 0; round < ROUNDS; round++) {
      const client = socketClient(served.origin)
      const open = Array.from({ length: runs }, () => requestOf(requests, CHAINS)).map((request) => ({
        ...request,
        seen: watch(client, request.query, request.variables),
      }))
      await expectReadToEnd(open)
      for (const { seen } of open) seen.stop()
    }
  })

  // This comes last, since it changes the database. On Citus, no trigger tells of rows that are put in by hand.
  test.skipIf(isOnCitus())(
    'with rows put in by hand, and without the aids that an older release did not write',
    async () => {
      const columns =
        'global_sequence, block_num, transaction_id, action_ordinal, parent, contract, action, "authorization", notified, data'
      await served.query(`
      INSERT INTO actions (chain, ${columns}) SELECT 'twin', ${columns} FROM actions
      WHERE chain = 'l1' AND contract = '${TWIN.without}';
      UPDATE internal.account_blocks SET name_bits = NULL WHERE block_num % 2 = 0`)
      expect(await served.query(`SELECT FROM internal.unlisted_edits WHERE chain = 'twin'`)).toHaveLength(1)
      const { actions, transactions } = expectedOf([TOUR, { ...TWIN, without: undefined }, BUSY], nodes)
      const requests = new Requests({ ...expected, actions, transactions }, 0)
      await checkQueries(served.origin, requests, 'actions', { runs: 120 })
      await checkQueries(served.origin, requests, 'table_deltas', { runs: 60 })
    },
  )
})
