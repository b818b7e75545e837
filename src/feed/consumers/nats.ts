import { jetstreamManager } from '@nats-io/jetstream'
import { connect, type NatsConnection } from '@nats-io/transport-node'
import { messageOf } from '../../runtime/errors.js'
import { withAdvice } from '../../runtime/problems.js'
import { publicUrl } from '../../runtime/redact.js'
import { readConsumerRun } from '../../store/feed/consumers.js'
import type { Consumer } from './consumer.js'
import { eventId, messagesOf } from './nats-messages.js'
import { Publisher } from './nats-publisher.js'

const NAME = 'nats'

/** Publishes the feed to JetStream, and begins no block before all of the last is acknowledged. */
export function natsConsumer(url: string, chain: string): Consumer {
  let open: { connection: NatsConnection; publisher: Publisher; run: string | null } | undefined
  // An event may be retried for longer than its stream remembers ids, so what has arrived is not sent again.
  let current = { id: '', acknowledged: new Set<string>() }
  const close = async (): Promise<void> => {
    await open?.connection.close()
    open = undefined
  }
  return {
    name: NAME,
    hasOutsideEffects: true,
    close,
    async setup(transaction) {
      await close()
      const run = await readConsumerRun(transaction, chain, NAME)
      const connection = await connectTo(url)
      const manager = await jetstreamManager(connection, { checkAPI: false })
      open = { connection, publisher: new Publisher(connection, manager, chain), run }
      await open.publisher.prepare()
    },
    async take(event, _, serial) {
      const { publisher, run } = open as NonNullable<typeof open>
      const id = eventId(run, serial, event.cursor)
      if (current.id !== id) current = { id, acknowledged: new Set() }
      await publisher.publish(messagesOf(chain, event, id), current.acknowledged)
    },
  }
}

async function connectTo(url: string): Promise<NatsConnection> {
  const { host, protocol, username, password } = new URL(url)
  const [user, pass] = [decodeURIComponent(username), decodeURIComponent(password)]
  const credentials = pass ? { user, pass } : user ? { token: user } : {}
  const tls = protocol === 'tls:' && { tls: {} }
  return connect({ servers: host, reconnect: false, ...credentials, ...tls }).catch((cause) => {
    throw withAdvice(
      new Error(`${publicUrl(url)}: ${messageOf(cause)}`, { cause }),
      'check that the NATS server runs, and that NATS_URL has its address and credentials',
    )
  })
}
