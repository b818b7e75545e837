import { describe, expect, test } from 'vitest'
import { fillDisk, NO_SPACE } from '../../support/health.js'
import { flawedRpc, flawedShip } from '../../support/node/flawed-node.js'
import { devRig } from '../../support/rig.js'
import { until } from '../../support/waiting.js'

const QUICK = { JANITOR_INTERVAL_MS: '200' }
const lasts = ({ problems }, task) => until(() => problems.lasting().find((one) => one.task === task))
const allGo = ({ problems }) => until(() => problems.list().length === 0)

describe.concurrent('a task that keeps failing is a problem:', () => {
  test('the head, with an endpoint that fails, until it is back on a halted chain', async (context) => {
    const { node, start, settlesAt } = await devRig(context, { env: QUICK })
    const ship = await flawedShip(context, node.shipUrl)
    const earlier = start()
    await settlesAt(40)
    await earlier.stop()
    // The stream breaks as soon as it has been asked for, so the fault comes after start-up.
    let statuses = 0
    ship.flaws.status = () => (++statuses > 2 ? Buffer.from([0x7f]) : undefined)
    const running = start({ SHIP_WS_URL: ship.url })
    expect(await lasts(running, 'following the head')).toMatchObject({
      severity: 'Error',
      cause: expect.stringContaining(ship.url),
      advice: expect.stringContaining('SHIP_WS_URL'),
    })
    ship.flaws.status = undefined
    await allGo(running)
  })

  test.for([
    ['internal.leases', "NEW.task = 'head'", 'following the head', 'Error'],
    ['internal.leases', "NEW.task = 'review'", 'looking for gaps', 'Warning'],
    ['internal.leases', "NEW.task = 'maintain'", 'maintaining partitions', 'Warning'],
    ['internal.leases', "NEW.task = 'indexes'", 'building indexes', 'Warning'],
    ['public.chains', 'true', 'starting', 'Error'],
  ])('with no room in %s where %s, %s', async ([table, condition, task, severity], context) => {
    const { query, start } = await devRig(context, { blocks: 5, env: QUICK })
    const makeRoom = await fillDisk(query, table, condition)
    const running = start()
    expect(await lasts(running, task)).toMatchObject({ severity, cause: NO_SPACE })
    expect(running.said('trying again')).toEqual([expect.stringContaining('disk space')])
    await makeRoom()
    await allGo(running)
  })

  test('one backfill, while the others succeed, until another process has done it', async (context) => {
    const { node, index, start, value, settlesAt } = await devRig(context, { blocks: 300, env: QUICK })
    await index({ from: 280, to: 300 }, { INDEX_FROM_BLOCK: '280' })
    const ship = await flawedShip(context, node.shipUrl, {
      block: (_, num) => (num === 1 ? Buffer.from([0x7f]) : undefined),
    })
    const running = start({ SHIP_WS_URL: ship.url })
    const { since } = await lasts(running, 'filling the blocks from 1')
    await until(() => value('SELECT count(*) = 200 FROM blocks WHERE block_num > 100'))
    expect(running.problems.lasting()).toMatchObject([{ task: 'filling the blocks from 1', since }])
    start()
    await settlesAt(300)
    await allGo(running)
  })

  test('one state load, while the others succeed', async (context) => {
    const { node, start, value, settlesAt } = await devRig(context, { env: { ...QUICK, INDEX_FROM_BLOCK: '35' } })
    const error = { code: 3010000, name: 'chain_type_exception', details: [{ message: 'out of order' }] }
    const rpc = await flawedRpc(context, node.rpcUrl, {
      answer: ({ table, method }) =>
        method === 'get_table_by_scope' && table === 'stat' ? [500, { error }] : undefined,
    })
    const running = start({ RPC_URL: rpc.url })
    const { since } = await lasts(running, 'loading eosio.token stat')
    await until(() => value('SELECT count(*) = 1 FROM internal.state_loads WHERE next_scope IS NOT NULL'))
    const tries = rpc.calls.length
    await until(() => rpc.calls.length > tries + 10)
    expect(running.problems.lasting()).toMatchObject([{ since, cause: expect.stringContaining('out of order') }])
    expect(running.said('trying again')).toHaveLength(1)
    rpc.flaws.answer = undefined
    await settlesAt(40)
    await allGo(running)
  })
})
