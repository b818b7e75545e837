import { describe, expect, test } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { readPresentAbi } from '../../src/indexer/abi-history.js'
import { verify } from '../../src/janitor/inspect/verify.js'
import { readAgain } from '../../src/store/state/state-reads.js'
import { emptyPages, flawedRpc, staleRpc } from '../support/node/flawed-node.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { DEADLINE, rpcClientFor } from '../support/node/rpc.js'
import { devRig, replayRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

const READY = 'SELECT count(*)::int FROM whitelists WHERE history_ready'
const midChain = (context, options = {}) =>
  devRig(context, { env: { INDEX_FROM_BLOCK: '25', JANITOR_INTERVAL_MS: '200' }, ...options })
const problemOf = ({ problems }, words) => until(() => problems.list().find(({ cause }) => cause.includes(words)))

test.skipIf(lacksRecordings())('the state of a recording is loaded whole through empty pages', async (context) => {
  const { node, index, check } = await replayRig(context, 'tour', { env: { INDEX_FROM_BLOCK: '100' } })
  const rpc = await flawedRpc(context, node.rpcUrl, { answer: emptyPages(5) })
  expect(await index({ to: 115 }, { RPC_URL: rpc.url })).toContain('puppet unlisted cannot be read over RPC')
  expect(await check('--from', '100', '--loaded')).toBe('')
})

describe.concurrent('a load', () => {
  const everyThirdLate = () => {
    let asked = 0
    return () => (++asked % 3 === 0 ? DEADLINE : undefined)
  }

  test.for([
    ['empty pages', () => emptyPages(3, { namesNext: false })],
    ['passing deadlines', everyThirdLate],
  ])('and verify get through %s at the first try', async ([, flaw], context) => {
    const { node, index, start, matchesModel } = await midChain(context)
    const RPC_URL = (await flawedRpc(context, node.rpcUrl, { answer: flaw() })).url
    expect(await index({ to: 40 }, { RPC_URL })).not.toContain('trying again')
    await matchesModel()
    expect(await start({ RPC_URL }, verify).result).toMatchObject({ rows: [] })
  })

  test('refuses a node without next_key by name, and takes a backup that has it', async (context) => {
    const { node, start, value, matchesModel } = await midChain(context)
    const old = await flawedRpc(context, node.rpcUrl, {
      answer: (_, forward) => forward().then(([status, body]) => [status, { ...body, next_key: undefined }]),
    })
    const alone = start({ RPC_URL: old.url })
    expect(await problemOf(alone, 'gives no next_key')).toMatchObject({ advice: expect.stringContaining('EOSIO 2.0') })
    expect(await value(READY)).toBe(0)
    await alone.stop()
    const { said } = start({ RPC_URL: old.url, RPC_URL_BACKUP: node.rpcUrl })
    await matchesModel()
    expect(said(`RPC ${old.url} is refused`)).toHaveLength(1)
  })

  test('is read from the backup when the primary has lost its peers', async (context) => {
    const { node, chain, start, matchesModel } = await midChain(context, { blocks: 10 })
    const primary = await staleRpc(context, chain)
    primary.freeze()
    chain.extend(30)
    start({ RPC_URL: primary.url, RPC_URL_BACKUP: node.rpcUrl })
    await matchesModel()
    expect(primary.calls.filter(({ method }) => method === 'get_table_rows')).toEqual([])
  })

  test.for([
    ['under the floor', 10, 0],
    ['on a dropped branch', 30, 3],
  ])('says so if the only node is stuck %s, and ends when it catches up', async ([, blocks, depth], context) => {
    const { chain, start, value, matchesModel } = await midChain(context, { blocks })
    const rpc = await staleRpc(context, chain)
    rpc.freeze()
    chain.fork(depth)
    chain.extend(30)
    const problem = await problemOf(start({ RPC_URL: rpc.url }), 'it is behind the chain')
    expect(problem.advice).toContain('peers')
    expect(await value(READY)).toBe(0)
    await until(() => value(`SELECT endpoints #>> '{rpc,0,error}' FROM internal.progress`))
    rpc.thaw()
    await matchesModel()
  })

  test('counts each row once when a fork has it read again', async (context) => {
    const { chain, index, start, value, matchesModel } = await midChain(context)
    await index({ to: 40 })
    chain.fork(3)
    chain.extend(3)
    const { said } = start()
    await until(() => said('rows of eosio.token accounts over RPC').length)
    await matchesModel()
    const rows = [...chain.ledger.state.rows.values()].filter(({ table }) => table === 'accounts').length
    expect(said('rows of eosio.token accounts').at(-1)).toBe(`loaded ${rows} rows of eosio.token accounts over RPC`)
    expect(await value(`SELECT row_count::int FROM internal.state_loads WHERE "table" = 'accounts'`)).toBe(rows)
  })
})

test.skipIf(lacksRecordings())('a load that is set back to its middle counts each row once', async (context) => {
  const env = { INDEX_FROM_BLOCK: '100', TABLE_ROWS_PAGE_LIMIT: '100' }
  const { index, query, database } = await replayRig(context, 'tour', { env })
  await index({ to: 115 })
  const COUNTS = 'SELECT id, row_count FROM internal.state_loads ORDER BY id'
  const before = await query(COUNTS)
  const [{ id, load_id }] = await query(
    `SELECT id, load_id FROM internal.state_reads WHERE first_scope <> '' ORDER BY id LIMIT 1`,
  )
  await readAgain(database, 'l1', { id, loadId: load_id })
  expect(await index({ to: 115 })).toMatch(/loaded \d+ rows/)
  expect(await query(COUNTS)).toEqual(before)
})

describe.concurrent('the only RPC node', () => {
  test('is shown as behind though no load needs it', async (context) => {
    const { chain, start, reaches, value } = await devRig(context)
    const rpc = await staleRpc(context, chain)
    rpc.freeze()
    start({ RPC_URL: rpc.url })
    await reaches(40)
    chain.extend(30)
    const shown = await until(() => value(`SELECT endpoints #>> '{rpc,0,error}' FROM internal.progress`))
    expect(shown).toContain('behind the chain, at block 40')
  })

  test('gives verify no false differences when it trails, and is refused when it is far behind', async (context) => {
    const { chain, index, start } = await devRig(context)
    const rpc = await staleRpc(context, chain)
    rpc.freeze()
    await index({ to: chain.extend(4).head.num })
    expect(await start({ RPC_URL: rpc.url }, verify).result).toMatchObject({ rows: [] })
    await index({ to: chain.extend(40).head.num })
    await expect(start({ RPC_URL: rpc.url }, verify).result).rejects.toThrow('behind the chain, at block 40')
  })

  test('is not asked without end for an ABI that differs each time', async (context) => {
    let asked = 0
    const rpc = await staleRpc(context, new DevChain(), {
      answer: ({ method }, forward) => (method === 'get_raw_abi' && ++asked % 2 ? [200, { abi: '' }] : forward()),
    })
    const reading = readPresentAbi(rpcClientFor(context, [rpc]), 'guestbook', context.signal)
    await expect(reading).rejects.toThrow('keeps giving different ABIs')
  })
})
