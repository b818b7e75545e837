import { describe, expect, onTestFinished, test } from 'vitest'
import { socketClient, watch } from '../../support/clients.js'
import { inProcess } from '../../support/in-process.js'
import { lacksRecordings } from '../../support/node/recordings.js'
import { serveDatabase } from '../../support/served.js'
import { SOON, until } from '../../support/waiting.js'
import { expectedOf, settingsOf, storeChains, TOUR, TWIN } from './chains.js'
import { aggregateRequest, answerIn, described, listRequest, PATIENT } from './checks.js'
import { eventsRequest, expectReadToEnd, streamRequest } from './feeds.js'
import { Requests, rootField } from './requests.js'

const FIELDS = [
  'actions',
  'actions',
  'actions',
  'actions_eosio_token__transfer',
  'table_deltas',
  'transactions',
  'table_rows',
]
/** The blocks at which the growing chain rests. Some steps are one block, and some pass a partition. */
const STOPS = [14, 15, 20, 22, 30, 33, 41, 42, 43, 80, 106, 115]

const twinUpTo = (block) => ({ ...TWIN, ranges: [[1, block]] })

/** A list, with others that differ only in their values, so that they can share a statement. */
function listsOf(requests: Requests, field) {
  const list = requests.list(field)
  const column = requests.pick(field.table === 'transactions' ? ['chain'] : ['chain', 'contract'])
  return requests.several(3, () => {
    const _and = [...(list.where._and ?? []), { [column]: { _eq: requests.sample(field)[column] } }]
    return listRequest(field, { ...list, where: { ...list.where, _and } })
  })
}

describe.skipIf(lacksRecordings())('while one of two chains grows', () => {
  let nodes = []
  const served = serveDatabase(async (database, cleanUp) => {
    nodes = await storeChains(database, [TOUR, twinUpTo(12)], cleanUp)
  }, PATIENT)

  test('random live queries, streams and events equal an evaluation in memory', async () => {
    const requests = new Requests(expectedOf([TOUR, TWIN], nodes), 1, true)
    const client = socketClient(served.origin)
    const opened = (request) => ({ ...request, seen: watch(client, request.query, request.variables) })
    const live = Array.from({ length: 30 }, () => rootField(requests.pick(FIELDS))).flatMap((root) =>
      (requests.chance(0.7) ? listsOf(requests, root) : [aggregateRequest(requests, root)]).map((request) =>
        opened({ ...request, root, query: `subscription (${request.declared}) { ${request.field} }` }),
      ),
    )
    const feeds = [
      ...Array.from({ length: 30 }, () => opened(streamRequest(requests, [TWIN], true))),
      ...Array.from({ length: 12 }, () => opened(eventsRequest(requests, [TWIN]))),
    ]

    const node = nodes[1]
    const indexer = inProcess(settingsOf(served.url, TWIN, node))
    onTestFinished(() => indexer.stop())
    for (const block of STOPS) {
      node.advance(block - node.head)
      await until(
        async () => (await served.query(`SELECT FROM blocks WHERE chain = 'twin' AND block_num = ${block}`))[0],
      )
      const rows = expectedOf([TOUR, twinUpTo(block)], nodes)
      for (const { root, query, variables, answer, seen } of live) {
        const last = () => seen.failure ?? (seen.results.length > 0 && answerIn(seen.results.at(-1)))
        await expect
          .poll(last, { ...SOON, message: `at block ${block}, ${described(query, variables)}` })
          .toEqual(answer(root.rowsOf(rows[root.table])))
      }
    }
    expect(live.filter(({ seen }) => seen.results.length > 1).length).toBeGreaterThan(3)
    await expectReadToEnd(feeds)
  })
})
