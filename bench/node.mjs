// The node of a benchmark, in its own process. A message makes it produce a block, and is answered with the time.
import { DevChain } from '../dist/devchain/dev-chain.js'
import { startDevNode } from '../dist/devchain/dev-node.js'
import { hasRecordings, here, now } from './rig.mjs'

const { laps = 1, at, countsOn, recording = here('../../shared/recordings/busy') } = JSON.parse(process.argv[2])

async function recorded() {
  const { startReplay } = await import(here('../../shared/tools/replay.mjs'))
  const replay = await startReplay(recording, { laps, at })
  const relay = countsOn && (await import('./growth/counted-laps.mjs'))
  const shipUrl = relay ? await relay.relayCountedLaps(replay.shipUrl, recording) : replay.shipUrl
  return {
    node: { shipUrl, rpcUrl: replay.rpcUrl },
    head: () => replay.head,
    advance: replay.advance,
    contracts: replay.recording.contracts,
    one: 'collectibles',
  }
}

async function simulated() {
  const chain = new DevChain({ seed: 1, traffic: 100 })
  while (chain.head.num < (at ?? Math.min(laps, 3) * 100)) chain.produce()
  return {
    node: await startDevNode(chain),
    head: () => chain.head.num,
    advance: () => chain.produce(),
    contracts: ['eosio.token', 'guestbook'],
    one: 'guestbook',
  }
}

const { node, head, advance, contracts, one } = await (hasRecordings ? recorded() : simulated())
process.send({ shipUrl: node.shipUrl, rpcUrl: node.rpcUrl, head: head(), contracts, one })
process.on('message', () => {
  const sentAt = now()
  advance()
  process.send({ sentAt, head: head() })
})
