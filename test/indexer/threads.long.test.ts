import { describe, expect, test } from 'vitest'
import { indexing } from '../support/in-process.js'
import { flawedShip } from '../support/node/flawed-node.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'

/** As `shipgraph index` with two threads. Counts the blocks that they decoded; `onBlock` is called before each. */
async function indexWithThreads({ start }, to, { env = {}, onBlock = () => {} } = {}) {
  let decoded = 0
  const running = start({ DECODE_THREADS: '2', ...env }, (chain, signal) => {
    const { threads } = chain
    const decode = threads.decode.bind(threads)
    threads.decode = async (session, block) => {
      onBlock(threads, block)
      const answer = await decode(session, block)
      if (answer) decoded++
      return answer
    }
    return indexing({ to })(chain, signal)
  })
  await running.result
  return { decoded, log: running.output() }
}

const busyRig = (context) => devRig(context, { blocks: 110, chain: { traffic: 80, abiChangeChance: 0.15 } })

describe('with decoding threads', () => {
  test('a chain whose ABIs keep changing is stored as by one thread', async (context) => {
    const rig = await busyRig(context)
    expect((await indexWithThreads(rig, 110)).decoded).toBeGreaterThan(10)
    await rig.matchesModel()
  })

  test.skipIf(lacksRecordings())('the busy recording gives its rows', async (context) => {
    const rig = await replayRig(context, 'busy')
    expect((await indexWithThreads(rig, rig.node.head)).decoded).toBeGreaterThan(100)
    expect(await rig.check()).toBe('')
  })

  test('no block is lost with a thread, and a broken one is blamed on its node', async (context) => {
    const rig = await busyRig(context)
    const broken = await flawedShip(context, rig.node.shipUrl, {
      block: (result, num) => void (num === 40 && Object.assign(result, { traces: result.traces.slice(0, -18) })),
    })
    let handedOver = 0
    const indexed = indexWithThreads(rig, 110, {
      env: { SHIP_WS_URL: broken.url },
      onBlock: ({ threads }) => void (++handedOver === 5 && threads[0].worker.terminate()),
    })
    await rig.reaches(39)
    broken.flaws.block = undefined
    expect((await indexed).log).toContain(`${broken.url} is down: block 40 is broken`)
    expect(handedOver).toBeGreaterThan(5)
    await rig.matchesModel()
  })

  test('blocks with few rows are not handed over', async (context) => {
    const rig = await devRig(context, { blocks: 100 })
    expect((await indexWithThreads(rig, 100)).decoded).toBe(0)
  })
})
