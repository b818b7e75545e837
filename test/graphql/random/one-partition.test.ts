import { describe, test } from 'vitest'
import { lacksRecordings, recordingInfo } from '../../support/node/recordings.js'
import { serveDatabase } from '../../support/served.js'
import { expectedOf, TOUR } from './chains.js'
import { checkQueries } from './checks.js'
import { Requests } from './requests.js'

describe.skipIf(lacksRecordings())('on one partition, random queries equal an evaluation in memory', () => {
  const served = serveDatabase('tour')

  test.each(['actions', 'table_deltas', 'table_rows'])('%s', async (name) => {
    const expected = expectedOf([{ ...TOUR, isMapped: false }], [{ lib: recordingInfo('tour').last_block }])
    await checkQueries(served.origin, new Requests(expected, name.length, true), name, { runs: 40 })
  })
})
