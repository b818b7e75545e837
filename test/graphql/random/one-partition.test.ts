import { describe, expect, test } from 'vitest'
import { ask } from '../../support/clients.js'
import { lacksRecordings, recordingInfo } from '../../support/node/recordings.js'
import { serveDatabase } from '../../support/served.js'
import { expectedOf, TOUR } from './chains.js'
import { checkQueries, PATIENT } from './checks.js'
import { Requests } from './requests.js'

describe.skipIf(lacksRecordings())('on one partition, random queries equal an evaluation in memory', () => {
  const served = serveDatabase('tour', PATIENT)

  test.each(['actions', 'table_deltas', 'table_rows'])('%s', async (name) => {
    const expected = expectedOf([{ ...TOUR, isMapped: false }], [{ lib: recordingInfo('tour').last_block }])
    await checkQueries(served.origin, new Requests(expected, name.length, true), name, { runs: 40 })
  })

  test('an empty list beside another indexed filter matches nothing', async () => {
    const where = '{account: {_in: []}, contract: {_eq: "puppet"}, action: {_eq: "put"}}'
    expect(await ask(served.origin, `{ actions(where: ${where}, limit: 5) { block_num } }`)).toEqual({ actions: [] })
  })
})
