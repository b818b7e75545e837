import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { PartitionMaker, partitionName } from '../../../src/store/partitions/partitions.js'
import { watch } from '../../support/clients.js'
import { AT_ONCE } from '../../support/waiting.js'
import { action, served } from './served.js'

const ROWS = { l1: [2, 3, 60, 150, 240, 290, 298], l2: [4, 20, 61, 149, 270, 297] }

test('a stream whose search runs out of time goes on in steps, and keeps the order of two chains', async () => {
  const { url, database, client, write, query } = await served({ STATEMENT_TIMEOUT_MS: '1000' })
  for (const [chain, blocks] of Object.entries(ROWS)) {
    await new PartitionMaker(database, chain, 100).ensure({ first: 1, last: 299 })
    await write(blocks.map((block) => action(block, chain)).join(';'))
  }
  await query(`UPDATE internal.progress SET tip = 299, stored = '{[1,299]}'`)
  // No search gets through the middle partition for now.
  const [{ first_block }] = await query('SELECT first_block FROM internal.partitions WHERE first_block IN (100, 101)')
  const locker = new pg.Client(url).on('error', () => {})
  await locker.connect()
  onTestFinished(() => locker.end())
  await locker.query(`BEGIN; LOCK partitions."${partitionName('actions', 'l1', first_block)}"`)

  const [up, down, bySequence] = ['{block_num: 0}', '{block_num: 300}, ordering: DESC', '{global_sequence: "0"}'].map(
    (cursor) => {
      const field = `actions_stream(batch_size: 50, cursor: {initial_value: ${cursor}}) { block_num }`
      const { results } = watch(client, `subscription { it: ${field} }`)
      return () => results.flatMap(({ data }) => data?.it ?? []).map(({ block_num }) => block_num)
    },
  )
  await expect.poll(() => up().slice(0, 3), AT_ONCE).toEqual([2, 3, 4])
  await expect.poll(() => down().slice(0, 2), AT_ONCE).toEqual([298, 297])
  await locker.query('ROLLBACK')
  const all = [...ROWS.l1, ...ROWS.l2].sort((a, b) => a - b)
  await expect.poll(() => [up(), down(), bySequence()], AT_ONCE).toEqual([all, all.toReversed(), all])
})
