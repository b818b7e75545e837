import { describe, expect, test } from 'vitest'
import { token } from '../../src/devchain/traffic.js'
import { nodeEnv } from '../support/cli.js'
import { flawedShip } from '../support/node/flawed-node.js'
import { wholeStateIn } from '../support/node/late-node.js'
import { lacksRecordings, testReplay } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

const SNAPSHOTS = 'SELECT snapshots::text FROM internal.progress'
const ABIS = 'SELECT contract, block_num, global_sequence, abi_hash, assumed FROM abis ORDER BY 1, 2, 3'
const GOLD = `SELECT scope FROM table_rows WHERE scope = 'carol' AND data ->> 'balance' LIKE '% GOLD'`

/** A rig on the archive, and the settings for each of the chain's nodes. */
async function partial(context, options = {}) {
  const rig = await replayRig(context, 'partial/archive', options)
  const [restored, late] = await Promise.all(
    ['restored', 'late-state'].map(async (name) =>
      nodeEnv(await testReplay(`partial/${name}`, {}, context.onTestFinished)),
    ),
  )
  return { ...rig, restored, late, archive: { SHIP_WS_URL_BACKUP: rig.node.shipUrl } }
}

async function cleanAbis(context) {
  const { index, query } = await replayRig(context, 'partial/archive')
  await index({ to: 36 })
  return query(ABIS)
}

describe.skipIf(lacksRecordings()).concurrent("a restored node's first block", () => {
  test('is said to lack its actions until the janitor has it from an archive', async (context) => {
    const { start, must, cli, settlesAt, reaches, value, query, check, restored, archive } = await partial(context)
    const first = start({ ...restored, INDEX_FROM_BLOCK: '16' })
    await settlesAt(36)
    await first.stop()
    const from16 = { ...restored, INDEX_FROM_BLOCK: '16' }
    expect(await must('status', from16)).toContain('block 16 lacks its actions')
    expect(await must('verify', from16)).toContain('block 16 lacks its actions')
    expect(await cli('verify', { ...from16, ...archive }).exited).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/block 16 lacks its actions.*has it in full/),
    })

    start({ ...restored, ...archive })
    await reaches(36)
    await until(async () => (await value(SNAPSHOTS)) === '{}')
    await settlesAt(36)
    expect(await check()).toBe('')
    expect(await query(ABIS)).toEqual(await cleanAbis(context))
    expect(await value('SELECT count(*)::int FROM internal.base_rows')).toBe(0)
    expect(await must('status')).not.toContain('lacks')
  })

  test('and the blocks under it come from an archive that was down at the start', async (context) => {
    const { node, start, settlesAt, reaches, value, gaps, check, restored } = await partial(context)
    const archive = await flawedShip(context, node.shipUrl, { status: () => Buffer.from('down') })
    start({ ...restored, SHIP_WS_URL_BACKUP: archive.url, SHIP_STALL_MS: '100', JANITOR_INTERVAL_MS: '4000' })
    await reaches(36)
    expect(await gaps()).toEqual([{ first_block: 1, last_block: 15, reason: 'unavailable', contract: null }])
    archive.flaws.status = undefined
    await until(async () => (await value(SNAPSHOTS)) === '{}')
    await settlesAt(36)
    expect(await check()).toBe('')
  })

  test('leaves its state behind when it is replaced with no history under it', async (context) => {
    const env = { INDEX_FROM_BLOCK: '16', RPC_URL: '' }
    const { index, query, check, restored, archive } = await partial(context, { env })
    await index({ to: 36 }, { ...restored, ...env })
    await index({ to: 36 }, { ...restored, ...archive, ...env })
    expect(await check('--from', '16', '--loaded')).toBe('')
    expect(await query('SELECT bool_and(history_ready) AS ready FROM whitelists')).toEqual([{ ready: true }])

    await index({ to: 36 }, { INDEX_FROM_BLOCK: '0' })
    expect(await check()).toBe('')
    expect(await query(ABIS)).toEqual(await cleanAbis(context))
  })

  test.for(['verify --fix', 'repair'])('is mended by %s', async (command, context) => {
    const { index, must, check, restored, archive } = await partial(context, { env: { INDEX_FROM_BLOCK: '16' } })
    await index({ to: 36 }, restored)
    const both = { ...restored, ...archive }
    if (command === 'repair') {
      expect(await must('repair scan l1 -o alone', restored)).toMatch(/0 missing.*block 16 lacks its actions/s)
      expect(await must('repair scan l1 -o found', both)).toContain('1 missing blocks (16)')
      await must('repair fill-missing l1 found-missing-blocks.json', both)
    } else await must(command, both)
    expect(await check('--from', '16', '--loaded')).toBe('')
  })

  test('does not take the place of the true block in a rewrite', async (context) => {
    const { index, check, restored } = await partial(context)
    await index({ to: 36 })
    await expect(index({ from: 16, to: 36, rewrite: true }, restored)).rejects.toThrow('holds blocks 16')
    expect(await check()).toBe('')
  })
})

describe.skipIf(lacksRecordings()).concurrent('the first block of a state log that was begun late', () => {
  test('is taken as the whole state, keeps its actions, and gets its deltas from an archive', async (context) => {
    const { index, must, query, check, late, archive } = await partial(context)
    await index({ to: 22 })
    expect(await query(GOLD)).toHaveLength(1)
    expect(await index({ to: 36 }, late)).not.toContain('over RPC')
    expect(await check('--only', 'blocks,transactions,actions,table_rows', '--loaded')).toBe('')
    expect(await must('status', late)).toContain('block 23 lacks its own deltas')
    expect(await must('verify', late)).toContain('block 23 lacks its own deltas')

    await index({ to: 36 }, { ...late, ...archive })
    expect(await check()).toBe('')
    expect(await query(ABIS)).toEqual(await cleanAbis(context))
  })

  test('is never stored if an archive is there from the start', async (context) => {
    const { index, check, late, archive } = await partial(context)
    await index({ to: 22 })
    expect(await index({ to: 36 }, { ...late, ...archive })).not.toContain('whole state')
    expect(await check()).toBe('')
  })

  test('is not downloaded again by a later run', async (context) => {
    const { index, late } = await partial(context)
    const ship = await flawedShip(context, late.SHIP_WS_URL)
    await index({ to: 22 })
    for (let run = 0; run < 2; run++) await index({ to: 36 }, { ...late, SHIP_WS_URL: ship.url })
    expect(ship.seen.blocks.filter((num) => num === 23)).toEqual([23])
  })

  test('is replaced from a node whose pruned log begins with that very block', async (context) => {
    const { index, check, late } = await partial(context)
    await index({ to: 22 })
    await index({ to: 36 }, late)
    const pruned = await testReplay('partial/archive', { firstBlock: 23 }, context.onTestFinished)
    await index({ to: 36 }, { ...late, SHIP_WS_URL_BACKUP: pruned.shipUrl })
    expect(await check()).toBe('')
  })

  test('keeps its actions if the state is too large, which is then read over RPC', async (context) => {
    const { index, check, gaps, late, archive } = await partial(context)
    await index({ to: 22 })
    const ship = await flawedShip(context, late.SHIP_WS_URL, {
      block: ({ deltas }, num) => (num === 23 && deltas ? Buffer.alloc(2 ** 20 + 1) : undefined),
    })
    const log = await index({ to: 36 }, { ...late, SHIP_WS_URL: ship.url, SHIP_MAX_MESSAGE_MB: '1' })
    expect(log).toContain('the state in block 23 is over SHIP_MAX_MESSAGE_MB')
    expect(await check('--only', 'blocks,transactions,actions,table_rows', '--loaded')).toBe('')
    expect(await gaps()).toEqual([])
    await index({ to: 36 }, { ...late, ...archive })
    expect(await check()).toBe('')
  })

  test('is a restored one if the node has the block and not its traces', async (context) => {
    const { index, must, check, gaps, late } = await partial(context)
    await index({ to: 22 })
    const ship = await flawedShip(context, late.SHIP_WS_URL, {
      status: (status) => void Object.assign(status, { trace_begin_block: 24 }),
      block: (result, num) => void (num <= 23 && Object.assign(result, { traces: null })),
    })
    await index({ to: 36 }, { ...late, SHIP_WS_URL: ship.url })
    expect([await gaps(), await check('--only', 'table_rows', '--loaded')]).toEqual([[], ''])
    expect(await must('status')).toContain('block 23 lacks its actions')
  })
})

describe.concurrent('a whole state', () => {
  test('that is forked away takes nothing with it', async (context) => {
    const { node, chain, index, start, value, matchesModel } = await devRig(context, { blocks: 30 })
    chain.push(chain.transaction([token('create', 'eosio.token', 'eosio', '1.00 OLD')]))
    chain.extend(10)
    await index({ to: 35 })
    const flaws = wholeStateIn(chain, 38, { joined: true })
    const ship = await flawedShip(context, node.shipUrl, flaws)
    start({ SHIP_WS_URL: ship.url })
    await until(async () => (await value('SELECT last_block FROM sync_status')) === 40)
    expect(await value(SNAPSHOTS)).toBe('{[38,39)}')
    flaws.block = undefined
    chain.fork(4)
    chain.extend(4)
    await matchesModel()
    expect(await value(SNAPSHOTS)).toBe('{}')
  })

  test('that is read for a new contract leaves the rows of the others alone', async (context) => {
    const { node, chain, index, apply, query, database } = await devRig(context, {
      blocks: 10,
      manifest: ['eosio.token'],
    })
    chain.push(chain.transaction([token('create', 'eosio.token', 'eosio', '1.00 OLD')]))
    chain.extend(30)
    await index({ to: 40 })
    const tokens = () =>
      query(`SELECT scope, data FROM table_rows WHERE contract = 'eosio.token' ORDER BY "table", 1, row_key`)
    const before = await tokens()
    const ship = await flawedShip(context, node.shipUrl, wholeStateIn(chain, 20, { restored: true }))
    await apply(['eosio.token', 'guestbook'])
    await index({ from: 20, to: 40 }, { SHIP_WS_URL: ship.url, RPC_URL: '' })
    expect(await tokens()).toEqual(before)
    await index({ to: 40 })
    expect(await chain.check(database)).toBe(chain.head.id)
  })
})
