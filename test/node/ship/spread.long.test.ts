import { describe, expect, test } from 'vitest'
import { DevChain } from '../../../src/devchain/dev-chain.js'
import { startDevNode } from '../../../src/devchain/dev-node.js'
import { runJanitor } from '../../../src/janitor/janitor.js'
import { closedRequest } from '../../../src/node/ship/endpoint.js'
import { flawedShip } from '../../support/node/flawed-node.js'
import { wholeStateIn } from '../../support/node/late-node.js'
import { lacksRecordings, testReplay } from '../../support/node/recordings.js'
import { devRig, replayRig } from '../../support/rig.js'
import { until } from '../../support/waiting.js'

const BLOCKS = 200
const rigFor = (context, blocks = BLOCKS) => devRig(context, { blocks, chain: { traffic: 1, abiChangeChance: 0.1 } })
const served = ({ seen }) => seen.blocks.length

/**
 * Nodes that each send a block in every round, or in `every` few. They begin when all that `helps` have been
 * asked for some, so that what each serves does not depend on how busy the machine is.
 */
async function nodesInStep(context, upstreamUrl, ...kinds) {
  const queues = kinds.map(() => [])
  const nodes = await Promise.all(
    kinds.map(({ url = upstreamUrl, flaws }, index) =>
      flawedShip(context, url, { ...flaws, later: (send) => queues[index].push(send) }),
    ),
  )
  const isAsked = ({ seen }, index) =>
    kinds[index].helps === false || seen.requests.some(({ fetch_traces }) => fetch_traces)
  let round = 0
  const timer = setInterval(() => {
    if (!nodes.every(isAsked)) return
    round++
    for (const [index, { every = 1 }] of kinds.entries()) if (round % every === 0) queues[index].shift()?.()
  }, 5)
  context.onTestFinished(() => clearInterval(timer))
  const [primary, ...backups] = nodes.map(({ url }) => url)
  return { nodes, env: { SHIP_WS_URL: primary, SHIP_WS_URL_BACKUP: backups.join() } }
}

describe.concurrent('three equal nodes share the blocks', () => {
  test('of index, and no ABI is assumed', async (context) => {
    const { node, index, matchesModel } = await rigFor(context)
    const { nodes, env } = await nodesInStep(context, node.shipUrl, {}, {}, {})
    expect(await index({ to: BLOCKS }, { ...env, RPC_URL: '' })).not.toMatch(/ABI|rewriting|down/)
    await matchesModel()
    expect(Math.min(...nodes.map(served))).toBeGreaterThan(BLOCKS / 6)
    expect(nodes.flatMap(({ seen }) => seen.blocks).length).toBeLessThan(1.25 * BLOCKS)
  })

  test('of a gap', async (context) => {
    const { node, index, start, query, matchesModel } = await rigFor(context)
    await index({ to: BLOCKS })
    await query('DELETE FROM blocks WHERE block_num BETWEEN 10 AND 137')
    const { nodes, env } = await nodesInStep(context, node.shipUrl, {}, {}, {})
    start(env, runJanitor)
    await matchesModel()
    expect(Math.min(...nodes.map(served))).toBeGreaterThanOrEqual(16)
  })

  test('that an indexer is far behind, and the head then comes from the first alone', async (context) => {
    const { node, chain, index, start, matchesModel } = await devRig(context, { blocks: 20, chain: { traffic: 0 } })
    await index({ to: 20 })
    chain.fork(5)
    chain.extend(560)
    const [primary, backup] = [await flawedShip(context, node.shipUrl), await flawedShip(context, node.shipUrl)]
    const held = []
    primary.flaws.later = (send) =>
      primary.seen.requests.length > 1 && served(backup) === 0 ? held.push(send) : send()
    backup.flaws.block = () => void held.splice(0).map((send) => send())
    const { irreversible } = chain
    start({ SHIP_WS_URL: primary.url, SHIP_WS_URL_BACKUP: backup.url })
    await matchesModel()
    chain.extend(30)
    await matchesModel()
    expect([served(backup) > 0, backup.seen.blocks.filter((num) => num > irreversible)]).toEqual([true, []])
  })
})

describe.concurrent('a range is stored as in one pass, beside a node', () => {
  const from = (first, flaw) => ({ block: (result, num) => (num >= first ? flaw(result) : undefined) })
  test.for(
    Object.entries({
      'that falls silent': from(1, () => null),
      'that lacks the blocks themselves': from(1, (result) => void Object.assign(result, { block: null })),
      'whose traces are broken': from(
        2,
        (result) => void Object.assign(result, { traces: result.traces.slice(0, -2) }),
      ),
    }),
  )('%s', async ([flaw, flaws], context) => {
    const { node, index, matchesModel } = await rigFor(context, 100)
    const { nodes, env } = await nodesInStep(context, node.shipUrl, {}, { flaws }, {})
    // Nothing waits for the silent one to be found out.
    const log = await index({ to: 100 }, { ...env, SHIP_STALL_MS: '600000' })
    await matchesModel()
    expect(log.match(/\S+(?= is down)/g)).toEqual(flaw === 'that falls silent' ? null : [nodes[1].url])
  })

  test('that is slow, which gets few blocks', async (context) => {
    const { node, index, matchesModel } = await rigFor(context)
    const { nodes, env } = await nodesInStep(context, node.shipUrl, { every: 30 }, {})
    await index({ to: BLOCKS - 12 }, env)
    expect(served(nodes[0])).toBeLessThan(BLOCKS / 5)
    await index({ to: BLOCKS })
    await matchesModel()
  })

  test('that is dead', async (context) => {
    const { node, index, matchesModel } = await rigFor(context, 100)
    const { nodes, env } = await nodesInStep(context, node.shipUrl, {}, { helps: false }, {})
    nodes[1].close()
    expect(await index({ to: 100 }, env)).toContain(`${nodes[1].url} is down`)
    await matchesModel()
  })

  test.for([false, true])(
    'that has its whole state in a block (joined to an older log: %s)',
    async (joined, context) => {
      const { node, chain, index, value, matchesModel } = await rigFor(context, 100)
      const { env } = await nodesInStep(
        context,
        node.shipUrl,
        {},
        { flaws: wholeStateIn(chain, 9, { joined }), helps: joined },
      )
      expect(await index({ to: 100 }, env)).not.toContain('held a node')
      await matchesModel()
      expect(await value('SELECT snapshots::text FROM internal.progress')).toBe('{}')
    },
  )

  test('with the same chain id and other final blocks, which is refused', async (context) => {
    const { node, start } = await rigFor(context, 100)
    const other = new DevChain({ seed: 2, traffic: 1 })
    while (other.head.num < 80) other.produce()
    const otherNode = await startDevNode(other)
    context.onTestFinished(otherNode.close)
    const running = start({ SHIP_WS_URL_BACKUP: otherNode.shipUrl }, async ({ ship }, signal) => {
      const request = closedRequest({ first: 3, last: 80 }, { traces: true, deltas: true })
      const stream = await ship.openSpread(request, signal)
      await until(() => ship.all[1].refused).finally(() => stream.close())
    })
    await running.result
    expect(running.output()).toContain(`is refused: its final block 68 is not that of ${node.shipUrl}`)
  })

  test.skipIf(lacksRecordings())('on a dropped branch, and one that has pruned its old blocks', async (context) => {
    const { node, index, check } = await replayRig(context, 'forks')
    const stuck = await testReplay('forks', { at: 111 }, context.onTestFinished)
    const pruned = await testReplay('forks', { firstBlock: 200 }, context.onTestFinished)
    const kinds = [{}, { url: stuck.shipUrl }, { url: pruned.shipUrl, helps: false }]
    const { nodes, env } = await nodesInStep(context, node.shipUrl, ...kinds)
    expect(await index({ to: 397 }, env)).not.toContain('is down')
    expect(await check()).toBe('')
    expect(Math.max(...nodes[1].seen.blocks)).toBeLessThanOrEqual(stuck.lib)
    expect(nodes[2].seen.blocks.filter((num) => num > 200 && num < 350)).not.toEqual([])
  })
})

test('the nodes are read no further ahead than fits in memory', async (context) => {
  const { node, start } = await devRig(context, { blocks: 1000, chain: { traffic: 0 } })
  const large = Buffer.alloc(2 ** 20)
  const block = (result, num, { codec }) =>
    num < 3 ? undefined : codec.write('result', ['get_blocks_result_v0', { ...result, traces: large }])
  const nodes = [await flawedShip(context, node.shipUrl, { block }), await flawedShip(context, node.shipUrl, { block })]
  await start({ SHIP_WS_URL: nodes[0].url, SHIP_WS_URL_BACKUP: nodes[1].url }, async ({ ship }, signal) => {
    const stream = await ship.openSpread(closedRequest({ first: 2, last: 900 }, { traces: true, deltas: true }), signal)
    for (const taken of [0, 20]) {
      while (stream.expected < 2 + taken) await stream.next()
      await until(() => served(nodes[0]) + served(nodes[1]) >= taken + 45)
      for (const _ of nodes) await ship.status(signal)
      expect(served(nodes[0]) + served(nodes[1])).toBeLessThan(taken + 100)
    }
    stream.close()
  }).result
})

test('the stream ends before a block that no node can serve any more', async (context) => {
  const { node, start } = await devRig(context, { blocks: 100, chain: { traffic: 0 } })
  const backup = await flawedShip(context, node.shipUrl)
  backup.close()
  await start({ SHIP_WS_URL_BACKUP: backup.url }, async ({ ship }, signal) => {
    const stream = await ship.openSpread(closedRequest({ first: 2, last: 80 }, { traces: true, deltas: true }), signal)
    ship.all[0].addHole(60, 61)
    while ((await stream.next()) !== 'ended');
    expect(stream.expected).toBe(60)
    stream.close()
  }).result
})
