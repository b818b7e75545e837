import type { Socket } from 'node:net'
import { unescape as percentDecoded } from 'node:querystring'
import WebSocket from 'ws'
import { ShipProtocol, type StatusResult } from '../../antelope/ship/protocol.js'
import { messageOf } from '../../runtime/errors.js'
import { Wakeup } from '../../runtime/waiting.js'
import { largeReads } from './read-buffers.js'

export class MessageTooLarge extends Error {}

export interface ConnectOptions {
  maxMessageBytes: number
  timeoutMs: number
  signal?: AbortSignal
}

/** Past this, the socket is not read, whatever credits the node still has. */
const MOST_QUEUED_BYTES = 48 * 2 ** 20

/** A websocket whose messages wait in a queue. Those that arrived before a failure can still be taken. */
export class ShipSocket {
  private readonly socket: WebSocket
  private readonly queue: Buffer[] = []
  private readonly arrival = new Wakeup()
  private queuedBytes = 0
  private transport: Socket | undefined
  private failure: Error | undefined

  constructor(url: string, maxPayload: number) {
    const address = new URL(url)
    const { username, password } = address
    const auth = username || password ? `${percentDecoded(username)}:${percentDecoded(password)}` : undefined
    Object.assign(address, { username: '', password: '' })
    // A node may cut a message into small frames, and a restored node's first one has gigabytes.
    const unlimitedFrames = { maxFragments: 0, maxBufferedChunks: 0 }
    const options = { auth, maxPayload, perMessageDeflate: false, onread: largeReads(), ...unlimitedFrames }
    this.socket = new WebSocket(address, options)
      .on('upgrade', (response) => {
        this.transport = response.socket
      })
      .on('unexpected-response', (_, { statusCode }) => this.close(new Error(whyNoWebsocket(statusCode))))
      .on('message', (message: Buffer) => {
        this.queue.push(message)
        this.queuedBytes += message.length
        if (this.queuedBytes > MOST_QUEUED_BYTES) this.socket.pause()
        this.arrival.notify()
      })
      .on('error', (error: NodeJS.ErrnoException) => {
        const tooLarge = error.code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH'
        this.close(
          tooLarge ? new MessageTooLarge('it sent a message over SHIP_MAX_MESSAGE_MB') : new Error(messageOf(error)),
        )
      })
      .on('close', () => this.close(new Error('it closed the connection')))
  }

  get queued(): number {
    return this.queue.length
  }

  get bytesRead(): number {
    return this.transport?.bytesRead ?? 0
  }

  send(message: Buffer): void {
    if (this.socket.readyState === WebSocket.OPEN) this.socket.send(message)
  }

  /** The next message, or undefined if none comes within `ms`. */
  async take(ms = Number.POSITIVE_INFINITY): Promise<Buffer | undefined> {
    for (const deadline = performance.now() + ms; this.queue.length === 0; ) {
      if (this.failure) throw this.failure
      const left = deadline - performance.now()
      if (left <= 0) return undefined
      await this.arrival.wait(left)
    }
    const message = this.queue.shift() as Buffer
    this.queuedBytes -= message.length
    if (this.socket.isPaused && this.queuedBytes <= MOST_QUEUED_BYTES) this.socket.resume()
    return message
  }

  close(reason = new Error('the connection was closed')): void {
    this.failure ??= reason
    this.socket.terminate()
    this.arrival.notify()
  }
}

/** A node's RPC port answers 404, or 400 if it does not accept the host's name. */
function whyNoWebsocket(status: number | undefined): string {
  const answer = `it answered HTTP ${status} and opened no websocket`
  if (status === 401 || status === 403) return `${answer}: check the key or the password in its URL`
  if (!status || status === 429 || status >= 500) return answer
  return (
    `${answer}, as a node's RPC port does: are the ports swapped? SHIP_WS_URL is the node's state-history-endpoint ` +
    '(usually port 8080), and RPC_URL its http-server-address (usually 8888)'
  )
}

/** A socket past its handshake: the node has sent its protocol, and said what it holds. */
export interface ShipConnection {
  socket: ShipSocket
  protocol: ShipProtocol
  status: StatusResult
}

export async function connectShip(
  url: string,
  { maxMessageBytes, timeoutMs, signal }: ConnectOptions,
): Promise<ShipConnection> {
  signal?.throwIfAborted()
  const socket = new ShipSocket(url, maxMessageBytes)
  const abort = (): void => socket.close()
  signal?.addEventListener('abort', abort)
  const deadline = performance.now() + timeoutMs
  const answer = async (): Promise<Buffer> => {
    const message = await socket.take(deadline - performance.now())
    if (!message) throw new Error(`it did not answer within ${timeoutMs} ms`)
    return message
  }
  try {
    const protocol = ShipProtocol.from((await answer()).toString())
    socket.send(protocol.statusRequest())
    const status = protocol.readResult(await answer())
    if (status.kind !== 'status') throw new Error('it answered the status request with a block')
    return { socket, protocol, status }
  } catch (error) {
    socket.close()
    throw error
  } finally {
    signal?.removeEventListener('abort', abort)
  }
}
