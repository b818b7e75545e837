// Times `shipgraph index` on one and on three nodes with slow links. LAPS scales the length, and MB_A_SECOND the links.
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { pipeline } from 'node:stream/promises'
import { setTimeout } from 'node:timers/promises'
import { withRig } from './rig.mjs'

const [LAPS, MB_A_SECOND] = [Number(process.env.LAPS ?? 4), Number(process.env.MB_A_SECOND ?? 10)]
/** Each link's share of that speed. */
const CASES = {
  'one node': [1],
  'three nodes': [1, 1, 1],
  'the first is slow': [0.1, 1, 1],
  'the second is silent': [1, 0, 1],
}
const BURST_MS = 20

/** A link to the node, whose connections together carry so many bytes a millisecond. */
async function slowLink(shipUrl, bytesAMs) {
  const link = { bytes: 0 }
  let freeAt = 0
  async function* throttled(chunks) {
    for await (const chunk of chunks) {
      if (bytesAMs === 0) continue
      freeAt = Math.max(freeAt, performance.now() - BURST_MS) + chunk.length / bytesAMs
      if (freeAt > performance.now()) await setTimeout(freeAt - performance.now())
      link.bytes += chunk.length
      yield chunk
    }
  }
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: '127.0.0.1', port: new URL(shipUrl).port, noDelay: true })
    Promise.race([pipeline(client, upstream), pipeline(upstream, throttled, client)])
      .catch(() => {})
      .finally(() => [client.destroy(), upstream.destroy()])
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return Object.assign(link, { url: `ws://127.0.0.1:${server.address().port}` })
}

await withRig(async (rig) => {
  const node = await rig.script('node.mjs', { laps: LAPS })
  const results = {}
  for (const [name, shares] of Object.entries(CASES)) {
    const links = await Promise.all(shares.map((share) => slowLink(node.shipUrl, share * MB_A_SECOND * 1000)))
    const [primary, ...backups] = links.map(({ url }) => url)
    const env = { SHIP_WS_URL: primary, SHIP_WS_URL_BACKUP: backups.join() }
    const { seconds, peakMb } = await rig.index({ url: await rig.database(), node, contracts: [node.one], env })
    const served = links.map(({ bytes }, index) => [`MB of node ${index + 1}`, bytes / 1e6])
    const speedUp = (results['one node']?.seconds ?? seconds) / seconds
    results[name] = { seconds, '× one node': speedUp, peakMb, ...Object.fromEntries(served) }
  }
  rig.report(results)
})
