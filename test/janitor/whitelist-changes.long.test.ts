import { describe, expect, test } from 'vitest'
import { manifestFor, writeFiles } from '../support/cli.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

describe.skipIf(lacksRecordings())('on tour', () => {
  test('entries applied while running are backfilled and relabelled, and pruned only when asked', async (context) => {
    const { node, cwd, must, apply, start, settlesAt, check, checkSettled, value } = await replayRig(context, 'tour', {
      manifest: ['shifter'],
    })
    start({ STATE_LOAD_OVER_BLOCKS: '50' })
    await settlesAt(115)
    writeFiles(cwd, { 'mappings/app.yml': manifestFor(node.recording.contracts) })
    expect(await must('apply --dry-run')).toContain('add puppet to the whitelist of l1')
    expect(await value('SELECT count(*)::int FROM whitelists')).toBe(1)
    await must('apply')
    expect(await checkSettled()).toBe('')

    const mapping =
      'chain: l1\ncontract: eosio.token\ntables: [{table: stat, table_key: supply, computed_key_type: asset_symbol}]'
    await apply({ 'mappings/app.yml': manifestFor(['eosio.token']), 'mappings/token.yaml': mapping })
    await until(
      async () =>
        (await value(`SELECT primary_key FROM table_rows WHERE "table" = 'stat' AND row_key = 5462355`)) === 'SYS',
    )
    expect(await check()).toBe('')
    await must('apply --prune')
    expect(await check('--contracts', 'eosio.token')).toBe('')
  })

  test('rules: where, scopes, exclude and accounts', async (context) => {
    const manifest = `
      app_name: wallet
      whitelist:
        - {chain: l1, contract: '*', accounts: [carol]}
        - {chain: l1, contract: eosio.token, actions: [{action: transfer, where: [{from: alice, to: bob}]}], tables: [{table: accounts, scopes: [bob]}]}
      exclude:
        - {chain: l1, contract: collectibles}`
    const { node, index, query } = await replayRig(context, 'tour', { manifest })
    await index({ to: 115 })
    const wanted = expectedRows('tour', 'actions').filter(({ contract, action, authorization, notified, data }) => {
      const isCarols = notified.includes('carol') || authorization.some(({ actor }) => actor === 'carol')
      return (
        contract !== 'collectibles' &&
        (isCarols ||
          (contract === 'eosio.token' && action === 'transfer' && data.from === 'alice' && data.to === 'bob'))
      )
    })
    const stored = await query('SELECT global_sequence FROM actions WHERE contract = ANY ($1) ORDER BY 1', [
      node.recording.contracts,
    ])
    expect(stored).toEqual(wanted.map(({ global_sequence }) => ({ global_sequence })))
    expect(await query('SELECT DISTINCT "table", scope FROM table_rows')).toEqual([{ table: 'accounts', scope: 'bob' }])
  })
})

test('apply --remove stops an app in a running process, and keeps its data', async (context) => {
  const { chain, cli, apply, start, query, matchesModel, settlesAt } = await devRig(context, {
    manifest: ['eosio.token'],
  })
  await apply({ 'mappings/guests.yml': manifestFor(['guestbook'], { app: 'guests' }) })
  start()
  await matchesModel()
  const guestbook = () => query(`SELECT global_sequence FROM actions WHERE contract = 'guestbook' ORDER BY 1`)
  const before = await guestbook()
  expect(await cli('apply --remove nobody').exited).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('guests'),
  })
  const { code, stdout, stderr } = await cli('apply --remove guests').exited
  expect([code, stdout + stderr]).toEqual([0, expect.stringContaining('guests is still in mappings')])
  chain.extend(20)
  await settlesAt(60)
  expect(await query('SELECT app_name, contract FROM manifests JOIN whitelists USING (app_id)')).toEqual([
    { app_name: 'test', contract: 'eosio.token' },
  ])
  expect(before).not.toEqual([])
  expect(await guestbook()).toEqual(before)
})
