import { JetStreamApiError, type JetStreamClient, type JetStreamManager } from '@nats-io/jetstream'
import { type NatsConnection, PermissionViolationError, RequestError, TimeoutError } from '@nats-io/transport-node'
import { messageOf } from '../../runtime/errors.js'
import { withAdvice } from '../../runtime/problems.js'
import type { Message } from './nats-messages.js'
import { Streams } from './nats-streams.js'

/** A busy chain has more rows in a second than a network has round trips. One connection keeps them in order. */
const IN_FLIGHT = 100
/** The server counts the headers in its max_payload. */
const HEADER_ROOM = 256
const MOST_KNOWN_SUBJECTS = 10_000
/** The error codes of JetStream. */
const TOO_LARGE = 10054
const NO_ROOM = [10002, 10023, 10077]

const sizeOf = ({ id }: Message, body: string): number => id.length + Buffer.byteLength(body)
const isRefusal = (error: unknown, ...codes: number[]): boolean =>
  error instanceof JetStreamApiError && codes.includes(error.code)
const isForbidden = (error: unknown): boolean =>
  error instanceof RequestError && error.cause instanceof PermissionViolationError
const hasNoResponder = (error: unknown): boolean => {
  const { cause } = error as Error
  return cause instanceof RequestError && cause.isNoResponders()
}

/**
 * Sends messages in order, to whichever streams take them. The user may have no right to see those streams, so their
 * limits are learnt by trying: a message that is larger than any that its subject has taken goes alone. If it is
 * refused, nothing has passed it, and a shorter one can take its place.
 */
export class Publisher {
  private readonly client: JetStreamClient
  private readonly streams: Streams
  private readonly largestTaken = new Map<string, number>()

  constructor(
    private readonly connection: NatsConnection,
    manager: JetStreamManager,
    private readonly chain: string,
  ) {
    this.client = manager.jetstream()
    this.streams = new Streams(manager)
  }

  /** Makes a stream ahead of the first message, so that readers can wait on it. */
  async prepare(): Promise<void> {
    const patterns = ['action.>', 'delta.>', 'undo'].map((pattern) => `${this.chain}.${pattern}`)
    // Publishing needs none of this. A message that finds no stream tries again, and then tells the cause.
    await this.streams.takeFree(patterns).catch(() => {})
  }

  /** Leaves out the messages whose ids are in `acknowledged`, and adds to it. */
  async publish(messages: Message[], acknowledged: Set<string>): Promise<void> {
    const inFlight: Promise<void>[] = []
    const settle = async (): Promise<void> => {
      for (const outcome of await Promise.allSettled(inFlight.splice(0)))
        if (outcome.status === 'rejected') throw outcome.reason
    }
    for (const message of messages.filter(({ id }) => !acknowledged.has(id))) {
      const goesAlone = sizeOf(message, message.body) > (this.largestTaken.get(message.subject) ?? 0)
      if (goesAlone || inFlight.length === IN_FLIGHT) await settle()
      const sent = goesAlone ? this.sendMakingStream(message) : this.send(message)
      inFlight.push(
        sent.then(
          () => void acknowledged.add(message.id),
          (error) => Promise.reject(this.explained(message.subject, error)),
        ),
      )
      if (goesAlone) await settle()
    }
    await settle()
  }

  private async sendMakingStream(message: Message): Promise<void> {
    try {
      await this.send(message)
    } catch (error) {
      // Where a plain subscriber listens, the lack of a stream shows only as a time-out.
      if (!hasNoResponder(error) && !(error instanceof TimeoutError)) throw error
      await this.makeStream(message.subject, error)
      await this.send(message)
    }
  }

  private async makeStream(subject: string, silence: unknown): Promise<void> {
    const cannot = (cause: unknown): never => {
      throw withAdvice(
        new Error(`no stream answers, and none can be made: ${messageOf(cause)}`, { cause }),
        `make a JetStream stream that takes ${subject}, or enable JetStream and let the user of NATS_URL make streams`,
      )
    }
    const stream = await this.streams.find(subject).catch(cannot)
    if (!stream) return this.streams.takeAround(subject).catch(cannot)
    const { name, no_ack } = stream.config
    throw withAdvice(
      new Error(`the stream ${name} does not acknowledge it`, { cause: silence }),
      no_ack
        ? `turn off no_ack for the stream ${name}: without acknowledgements, messages could be lost unseen`
        : 'check that the NATS server is well and that the stream has a leader',
    )
  }

  private async send(message: Message): Promise<void> {
    if (await this.sendIfItFits(message, message.body)) return
    // The limit may have been lowered.
    this.largestTaken.delete(message.subject)
    const bodies = message.shorterBodies()
    for (const body of bodies) if (await this.sendIfItFits(message, body)) return
    const size = sizeOf(message, bodies.at(-1) ?? message.body)
    throw withAdvice(
      new Error(`message size exceeds maximum allowed, even at its shortest (${size} bytes)`),
      "raise the stream's max_msg_size and the server's max_payload to 1024 bytes or more",
    )
  }

  private async sendIfItFits(message: Message, body: string): Promise<boolean> {
    const { subject, id } = message
    const size = sizeOf(message, body)
    if (size + HEADER_ROOM > (this.connection.info?.max_payload ?? 2 ** 20)) return false
    try {
      const { duplicate } = await this.client.publish(subject, body, { msgID: id })
      if (this.largestTaken.size > MOST_KNOWN_SUBJECTS) this.largestTaken.clear()
      // A duplicate is acknowledged whatever its size.
      if (!duplicate) this.largestTaken.set(subject, Math.max(size, this.largestTaken.get(subject) ?? 0))
      return true
    } catch (error) {
      if (isRefusal(error, TOO_LARGE)) return false
      throw error
    }
  }

  private explained(subject: string, cause: unknown): Error {
    // The client's own words for this are that JetStream is not enabled, which is seldom so.
    const error = new Error(`${subject}: ${hasNoResponder(cause) ? 'no stream takes it' : messageOf(cause)}`, { cause })
    if (isForbidden(cause))
      return withAdvice(error, `let the user of NATS_URL publish to ${this.chain}.> and subscribe to _INBOX.>`)
    if (isRefusal(cause, ...NO_ROOM))
      return withAdvice(error, `raise the limits of the stream that takes ${subject}, or remove messages from it`)
    if (cause instanceof JetStreamApiError)
      return withAdvice(error, `change the stream of ${subject} so that it takes new messages`)
    return error
  }
}
