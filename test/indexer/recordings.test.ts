import { describe, expect, test } from 'vitest'
import { UsageError } from '../../src/runtime/errors.js'
import { manifestFor, writeFiles } from '../support/cli.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { isOnCitus } from '../support/postgres/citus.js'
import { devRig, replayRig } from '../support/rig.js'

describe.skipIf(lacksRecordings())('index', () => {
  test('tour in small partitions, twice, and again with --rewrite', async (context) => {
    const { must, index, check, query } = await replayRig(context, 'tour', { env: { PARTITION_SIZE: '20' } })
    await must('index --from 1 --to 115')
    await index({ from: 1, to: 115 })
    expect(await check()).toBe('')
    await query(`UPDATE ${isOnCitus() ? 'internal.actions' : 'actions'} SET data = '{}' WHERE block_num = 16`)
    await must('index --from 1 --to 115 --rewrite')
    expect(await check()).toBe('')
    const chaingraphGaps = `SELECT block_num+1, next-1 FROM (SELECT block_num, LEAD(block_num) OVER (ORDER BY block_num) AS next
      FROM blocks WHERE chain='l1') s WHERE next > block_num + 1`
    expect(await query(chaingraphGaps)).toEqual([])
    expect(await query('SELECT max(block_num) FROM blocks WHERE irreversible')).toEqual([{ max: 113 }])
  })

  test('accounts', async (context) => {
    const { node, must, check } = await replayRig(context, 'accounts')
    await must(`index --to ${node.head}`)
    expect(await check()).toBe('')
  })
})

test('another PARTITION_SIZE and another chain id are refused', async (context) => {
  const { index } = await devRig(context)
  await index({ to: 5 })
  for (const [setting, value] of Object.entries({ PARTITION_SIZE: '7', CHAIN_ID: 'a'.repeat(64) })) {
    const error = await index({ to: 6 }, { [setting]: value }).catch((error) => error)
    expect([error instanceof UsageError, error.message]).toEqual([true, expect.stringContaining(setting)])
  }
})

test('a start that is refused has applied nothing', async (context) => {
  const { cwd, cli, query } = await devRig(context)
  writeFiles(cwd, { 'mappings/late.yml': manifestFor(['late'], { app: 'late' }) })
  const otherChain = { CHAIN_ID: 'a'.repeat(64) }
  for (const [command, env] of [
    ['index --to 5', otherChain],
    ['start', { PLUGINS: 'absent.mjs' }],
    ['start --only=', {}],
  ])
    expect(await cli(command, env).exited).toMatchObject({ code: 2 })
  expect(await query('SELECT app_name FROM manifests')).toEqual([{ app_name: 'test' }])
})

test('index that is stopped before its range is complete keeps what it has, and exits 1', async (context) => {
  const { cli, reaches } = await devRig(context)
  const waiting = cli('index --to 50')
  await reaches(40)
  expect(await waiting.stop()).toMatchObject({ code: 1, stdout: expect.stringContaining('run the same command') })
})

test('a chain for which nothing is whitelisted is refused', async (context) => {
  const { cli } = await devRig(context)
  expect(await cli('index --to 6', { CHAIN_NAME: 'wax' }).exited).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('CHAIN_NAME'),
  })
})
