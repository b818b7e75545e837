import { describe, expect, test } from 'vitest'
import { setUp } from '../support/indexing.js'
import { lacksRecordings } from '../support/recordings.js'

describe.skipIf(lacksRecordings())('index', () => {
  test('tour in small partitions, twice, and again with --rewrite', async () => {
    const { must, check, query } = await setUp('tour', { env: { PARTITION_SIZE: '20' } })
    for (const flags of ['', '', ' --rewrite']) {
      await must(`index --from 1 --to 115${flags}`)
      expect(await check()).toBe('')
    }
    const chaingraphGaps = `SELECT block_num+1, next-1 FROM (SELECT block_num, LEAD(block_num) OVER (ORDER BY block_num) AS next
      FROM blocks WHERE chain='l1') s WHERE next > block_num + 1`
    expect(await query(chaingraphGaps)).toEqual([])
    expect(await query('SELECT max(block_num) FROM blocks WHERE irreversible')).toEqual([{ max: 113 }])
  })

  test('busy', async () => {
    const { must, check } = await setUp('busy')
    await must('index --to 339')
    expect(await check()).toBe('')
  })

  test('three ranges, the last first, end as one clean pass', async () => {
    const { must, check, gaps, query } = await setUp('tour', { env: { INDEX_FROM_BLOCK: '' } })
    for (const range of ['--from 75 --to 115', '--from 50 --to 74', '--from 1 --to 49']) await must(`index ${range}`)
    expect(await check()).toBe('')
    expect(await gaps()).toEqual([])
    expect(await query('SELECT * FROM abis WHERE assumed')).toEqual([])
  })

  test.each([{}, { firstBlock: 100 }])('a start in mid-chain loads the state over RPC (%o)', async (options) => {
    const { must, check } = await setUp('tour', {
      replay: { pageLimit: 7, ...options },
      env: { INDEX_FROM_BLOCK: '100' },
    })
    expect(await must('index --to 115')).toContain('puppet unlisted cannot be read over RPC')
    expect(await check('--from', '100', '--loaded')).toBe('')
  })

  test("a restored node's first block is the whole state, and no gap", async () => {
    const { must, check, gaps } = await setUp('restored', { env: { INDEX_FROM_BLOCK: '116' } })
    await must('index --to 131')
    expect(await check()).toBe('')
    expect(await gaps()).toEqual([])
  })

  test('data under an ABI that lies below the floor keeps its bytes', async () => {
    const { must, query } = await setUp('tour', { env: { INDEX_FROM_BLOCK: '55' } })
    expect(await must('index --to 115')).toContain('only assumed')
    expect(
      await query(`SELECT DISTINCT raw IS NOT NULL AS kept FROM actions WHERE contract = 'shifter' AND block_num = 55`),
    ).toEqual([{ kept: true }])
    expect(await query(`SELECT block_num FROM abis WHERE contract = 'shifter' AND assumed`)).toEqual([
      { block_num: 55 },
    ])
  })

  test('a range that no endpoint holds exits 1, and the rest is stored', async () => {
    const { run, gaps, check } = await setUp('tour', { replay: { firstBlock: 100 } })
    expect(await run('index --from 1 --to 115')).toMatchObject({ code: 1, stderr: expect.stringContaining('1-99') })
    expect(await gaps()).toEqual([{ first_block: 1, last_block: 99, reason: 'unavailable', contract: null }])
    expect(await check('--from', '100', '--loaded')).toBe('')
  })

  test('another PARTITION_SIZE, another chain id and an empty whitelist are refused', async () => {
    const { must, run } = await setUp('tour')
    await must('index --to 5')
    for (const [setting, value] of [
      ['PARTITION_SIZE', '7'],
      ['CHAIN_ID', 'a'.repeat(64)],
      ['CHAIN_NAME', 'wax'],
    ]) {
      expect(await run('index --to 6', { [setting]: value })).toMatchObject({
        code: 2,
        stderr: expect.stringContaining(setting),
      })
    }
  })
})
