import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { manifestFor, writeFiles } from '../support/cli.js'
import { SOON, setUp } from '../support/indexing.js'
import { expectedRows, lacksRecordings } from '../support/recordings.js'

const deleting = (...relations) =>
  relations.map((name) => `DELETE FROM ${name} WHERE block_num BETWEEN 40 AND 60`).join(';')
const ALL = deleting('blocks', 'transactions', 'actions', 'table_deltas')

describe.skipIf(lacksRecordings())('the janitor', () => {
  test('restores blocks deleted by hand: while stopped, while running, and from a partition', async () => {
    const { must, start, query, gaps, passes } = await setUp('tour')
    await must('index --to 115')
    await query(ALL)
    expect(await gaps()).toEqual([{ first_block: 40, last_block: 60, reason: 'missing', contract: null }])
    start()
    await passes()
    for (const statement of [ALL, deleting('blocks'), deleting('partitions.blocks_l1__1')]) {
      await query(statement)
      await passes()
    }
  })

  test('backfills entries applied while running, relabels, and prunes only when asked', async () => {
    const { replay, cwd, must, start, ready, check, value } = await setUp('tour', {
      manifest: ['shifter'],
      env: { STATE_LOAD_OVER_BLOCKS: '50' },
    })
    start()
    await ready()
    writeFiles(cwd, { 'mappings/app.yml': manifestFor(replay.recording.contracts) })
    expect(await must('apply --dry-run')).toContain('add puppet')
    expect(await value('SELECT count(*)::int FROM whitelists')).toBe(1)
    await must('apply')
    await ready()
    expect(await check()).toBe('')

    const mapping =
      'chain: l1\ncontract: eosio.token\ntables: [{table: stat, table_key: supply, computed_key_type: asset_symbol}]'
    writeFiles(cwd, { 'mappings/app.yml': manifestFor(['eosio.token']), 'mappings/token.yaml': mapping })
    await must('apply')
    await expect
      .poll(() => value(`SELECT primary_key FROM table_rows WHERE "table" = 'stat' AND row_key = 5462355`), SOON)
      .toBe('SYS')
    expect(await check()).toBe('')
    await must('apply --prune')
    expect(await check('--contracts', 'eosio.token')).toBe('')
  })

  test('skips ahead, and fills the range once the floor is lowered', async () => {
    const { must, start, reaches, gaps, passes, ready } = await setUp('tour')
    await must('index --to 50')
    const ahead = start('start', { INDEX_FROM_BLOCK: '100' })
    await reaches(115)
    await ready()
    expect(await gaps()).toEqual([{ first_block: 51, last_block: 99, reason: 'skipped', contract: null }])
    expect(JSON.parse(await must('status --json'))).toMatchObject({ last_block: 115, gaps: [{ reason: 'skipped' }] })
    await ahead.stop()
    start()
    await passes()
  })

  test('REPROCESS_FROM_ENV stores all again, once', async () => {
    const { must, query, start, passes, ready } = await setUp('tour')
    await must('index --to 115')
    await query(`UPDATE actions SET data = '{}' WHERE block_num = 16`)
    const first = start('start', { REPROCESS_FROM_ENV: 'TRUE' })
    await passes()
    await first.stop()
    const second = start('start', { REPROCESS_FROM_ENV: 'TRUE' })
    await ready()
    await expect.poll(second.output, SOON).toContain('reading from SHiP')
    expect([first, second].map((one) => one.output().includes('stored again'))).toEqual([true, false])
  })

  test('two janitors share busy, and one is killed', async () => {
    const { start, value, ready, check } = await setUp('busy', { env: { LIVE_FIRST: 'true' } })
    start('start --only indexer')
    const [victim] = [start('start --only janitor'), start('start --only janitor')]
    await expect
      .poll(() => value(`SELECT count(*)::int FROM internal.leases WHERE task LIKE 'backfill%'`), {
        ...SOON,
        interval: 20,
      })
      .toBe(2)
    await victim.stop('SIGKILL')
    await ready()
    expect(await check()).toBe('')
  })

  test('rules: where, scopes, exclude and accounts', async () => {
    const manifest = `
      app_name: wallet
      whitelist:
        - {chain: l1, contract: '*', accounts: [carol]}
        - {chain: l1, contract: eosio.token, actions: [{action: transfer, where: [{from: alice, to: bob}]}], tables: [{table: accounts, scopes: [bob]}]}
      exclude:
        - {chain: l1, contract: collectibles}`
    const { replay, must, query } = await setUp('tour', { manifest })
    await must('index --to 115')
    const wanted = expectedRows('tour', 'actions').filter(({ contract, action, authorization, notified, data }) => {
      const isCarols = notified.includes('carol') || authorization.some(({ actor }) => actor === 'carol')
      return (
        contract !== 'collectibles' &&
        (isCarols ||
          (contract === 'eosio.token' && action === 'transfer' && data.from === 'alice' && data.to === 'bob'))
      )
    })
    const stored = await query('SELECT global_sequence FROM actions WHERE contract = ANY ($1) ORDER BY 1', [
      replay.recording.contracts,
    ])
    expect(stored).toEqual(wanted.map(({ global_sequence }) => ({ global_sequence })))
    expect(await query('SELECT DISTINCT "table", scope FROM table_rows')).toEqual([{ table: 'accounts', scope: 'bob' }])
  })
})

describe.skipIf(lacksRecordings())('verify and repair', () => {
  test('verify names rows changed, deleted and added by hand, and mends them', async () => {
    const { must, run, query, check } = await setUp('tour')
    await must('index --to 115')
    await query(`UPDATE table_rows SET data = '{}' WHERE "table" = 'keyless' AND row_key = 5;
      DELETE FROM table_rows WHERE "table" = 'keyless' AND row_key = 9;
      INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data) VALUES ('l1', 'puppet', 'keyless', 'eve', 77, '77', '{}')`)
    const { code, stdout } = await run('verify')
    expect(code).toBe(1)
    expect(stdout.match(/row_key=\d+ \w+ \w+/g).sort()).toEqual([
      'row_key=5 has data',
      'row_key=77 is not',
      'row_key=9 is missing',
    ])
    await must('verify --fix')
    expect(await check()).toBe('')
  })

  test('repair finds a false id and a deleted range, and mends them', async () => {
    const { cwd, must, query, check } = await setUp('tour')
    await must('index --to 115')
    await query(`${ALL}; UPDATE blocks SET block_id = repeat('f', 64) WHERE block_num = 80`)
    await must('repair scan l1')
    const [forked, missing] = ['forked', 'missing'].map((kind) => `.repair/l1-1-115-${kind}-blocks.json`)
    const read = (file) => JSON.parse(readFileSync(join(cwd, file), 'utf8'))
    expect([read(forked), read(missing)]).toEqual([
      [{ start: 80, end: 80, ids: ['f'.repeat(64)] }],
      [{ start: 40, end: 60, count: 21 }],
    ])
    const before = await check()
    await must(`repair repair l1 ${forked} --dry`)
    expect(await check()).toBe(before)
    await must(`repair repair l1 ${forked}`)
    await must(`repair fill-missing l1 ${missing}`)
    expect(await check()).toBe('')
  })
})
