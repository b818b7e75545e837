import { describe, expect, test } from 'vitest'
import { storeChains } from '../../graphql/random/chains.js'
import { ROUNDS } from '../../graphql/random/checks.js'
import { SEED } from '../../graphql/random/requests.js'
import { hyperionClient } from '../../support/hyperion.js'
import { startApiOn } from '../../support/in-process.js'
import { lacksRecordings } from '../../support/node/recordings.js'
import { serveDatabase } from '../../support/served.js'
import { expectedActions } from './expected.js'
import { Requests } from './requests.js'

/** They share their accounts, block numbers and sequences, so a row of the wrong chain would show. */
const CHAINS = [
  { chain: 'l1', recording: 'accounts', partitionSize: 10, ranges: [[1, 92]], tables: [], runs: 300 },
  { chain: 'second', recording: 'tour', partitionSize: 21, ranges: [[1, 115]], tables: [], runs: 100 },
]

describe.skipIf(lacksRecordings())('random requests of get_actions equal an evaluation in memory', () => {
  let nodes = []
  const served = serveDatabase(async (database, cleanUp) => {
    nodes = await storeChains(database, CHAINS, cleanUp)
    await database.query('ANALYZE')
  })

  test.each(CHAINS)('on $recording', { timeout: 600_000 * ROUNDS }, async ({ chain, recording, runs }) => {
    const { origin } = await startApiOn(served.url, { CHAIN_NAME: chain, MAX_REQUESTS_PER_SECOND: '100000' })
    const client = hyperionClient(() => origin)
    const { lib } = nodes[CHAINS.findIndex((one) => one.chain === chain)]
    const requests = new Requests(await expectedActions(recording), lib, SEED)
    let met = 0
    for (let run = 0; run < runs * ROUNDS; run++) {
      const { query, answer, isMet } = requests.next()
      const { body } = await client.get('/v2/history/get_actions', query)
      const { query_time_ms, last_indexed_block, last_indexed_block_time, ...rest } = body
      expect(rest, `SEED=${SEED}: ${query}`).toEqual(answer)
      if (isMet) met++
    }
    expect(met, 'requests that some action meets').toBeGreaterThan((runs * ROUNDS) / 2)
  })
})
