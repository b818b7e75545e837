import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/** A TCP proxy whose connections can be cut, frozen or broken. */
export async function faultyProxy(url) {
  const target = new URL(url)
  const pairs = new Set<object>()
  const faults = { garble: false, loseCommit: false, cutAfter: Number.POSITIVE_INFINITY }
  const server = createServer((client) => {
    const upstream = connect(Number(target.port), target.hostname)
    const pair = {
      client,
      upstream,
      frozen: false,
      doomed: false,
      cut: () => pairs.delete(pair) && [client.destroy(), upstream.destroy()],
    }
    pairs.add(pair)
    for (const socket of [client, upstream]) socket.setNoDelay().on('error', pair.cut).on('close', pair.cut)
    client.on('data', (chunk) => {
      if (--faults.cutAfter === 0) return pair.cut()
      if (faults.loseCommit && chunk.includes('COMMIT\0')) [pair.doomed, faults.loseCommit] = [true, false]
      upstream.write(chunk)
    })
    upstream.on('data', (chunk) => {
      if (pair.doomed) return pair.cut()
      // The first byte of a binary frame's message says what kind it is.
      if (faults.garble && chunk[0] === 0x82 && chunk[1] === 126) [chunk[4], faults.garble] = [0x7f, false]
      if (!pair.frozen) client.write(chunk)
    })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const cutAll = () => [...pairs].map((pair) => pair.cut())
  return {
    url: Object.assign(new URL(url), { port: server.address().port }).href,
    faults,
    cutAll,
    freeze: () => [...pairs].map((pair) => Object.assign(pair, { frozen: true })),
    close: () => [cutAll(), server.close()],
  }
}
