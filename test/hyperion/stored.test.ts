import { describe, expect, test } from 'vitest'
import { Stored } from '../../src/hyperion/api/stored.js'
import { serveHyperion } from '../support/hyperion.js'
import { lacksRecordings, recordingInfo } from '../support/node/recordings.js'

describe.skipIf(lacksRecordings())('what is stored', () => {
  const served = serveHyperion({ node: true })
  const ask = async (query, variables) => {
    const { body } = await served.post('/v1/graphql', { query, variables })
    expect(body.errors).toBeUndefined()
    return body.data
  }

  test('a whole recording meets every need', async () => {
    const stored = await Stored.read('l1', ask)
    expect(stored.position.lastBlock).toBe(recordingInfo('accounts').last_block)
    expect(stored.requireActions({ whole: true })).toHaveLength(1)
    expect(stored.requireState({ table: 'accounts', whole: true })).toHaveLength(1)
    expect((await served.post('/v1/chain/get_info', {})).status).toBe(200)
  })
})
