import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/** Has a server listen on loopback until the test ends. Returns its host and port. */
export async function listen({ onTestFinished }, server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close().closeAllConnections?.())
  return `127.0.0.1:${server.address().port}`
}

export async function freePort() {
  const probe = createServer()
  await once(probe.listen(0, '127.0.0.1'), 'listening')
  const { port } = probe.address()
  await once(probe.close(), 'close')
  return port
}

const noFaults = () => ({
  /** Break the next SHiP message. */
  garble: false,
  /** Let the next COMMIT through, and cut its connection before the answer. */
  loseCommit: false,
  /** At the client's nth message from now, cut that connection; or close for good, as if the client had been killed. */
  cutAfter: Number.POSITIVE_INFINITY,
  dieAfter: Number.POSITIVE_INFINITY,
  /** `silence()`, once the client's nth message from now has passed, or the next that holds this text. */
  silenceAfter: Number.POSITIVE_INFINITY,
  silenceAt: undefined,
  /** Keep back the client's messages that hold this text, until `heal()`. */
  holdBack: undefined,
})

/** A TCP proxy whose connections can be cut, frozen, silenced or broken. */
export async function faultyProxy(url) {
  const target = new URL(url)
  const [pairs, held, faults] = [new Set<object>(), [], noFaults()]
  const server = createServer({ allowHalfOpen: true }, (client) => {
    const upstream = connect(Number(target.port), target.hostname)
    const pair = {
      frozen: false,
      doomed: false,
      silent: false,
      // What the client has sent still arrives.
      cut: () => pairs.delete(pair) && [client.destroy(), upstream.destroySoon()],
    }
    pairs.add(pair)
    // A silent connection does not pass on that one side has closed, either.
    const ended = () => pair.silent || pair.cut()
    for (const socket of [client, upstream]) socket.setNoDelay().on('error', ended).on('end', ended).on('close', ended)
    client.on('data', (chunk) => {
      if (pair.silent) return
      if (--faults.cutAfter === 0) return pair.cut()
      if (faults.holdBack && chunk.includes(faults.holdBack)) return held.push(() => upstream.write(chunk))
      if (faults.loseCommit && chunk.includes('COMMIT\0')) [pair.doomed, faults.loseCommit] = [true, false]
      upstream.write(chunk)
      if (--faults.dieAfter === 0) proxy.close()
      if (--faults.silenceAfter === 0 || (faults.silenceAt && chunk.includes(faults.silenceAt))) {
        faults.silenceAt = undefined
        proxy.silence()
      }
    })
    upstream.on('data', (chunk) => {
      if (pair.silent) return
      if (pair.doomed) return pair.cut()
      // The first byte of a binary frame's message says what kind it is.
      if (faults.garble && chunk[0] === 0x82 && chunk[1] === 126) [chunk[4], faults.garble] = [0x7f, false]
      if (!pair.frozen) client.write(chunk)
    })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address()
  const proxy = {
    url: Object.assign(new URL(url), { port }).href,
    faults,
    held,
    isClosed: false,
    cutAll: () => [...pairs].map((pair) => pair.cut()),
    freeze: () => [...pairs].map((pair) => Object.assign(pair, { frozen: true })),
    /** The open connections pass nothing more, in either direction, and stay open. New ones work. */
    silence: () => [...pairs].map((pair) => Object.assign(pair, { silent: true })),
    heal() {
      Object.assign(faults, noFaults())
      for (const send of held.splice(0)) send()
    },
    close() {
      proxy.isClosed = true
      proxy.cutAll()
      server.close()
    },
  }
  return proxy
}
