import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { jetstream, jetstreamManager } from '@nats-io/jetstream'
import { connect } from '@nats-io/transport-node'
import { onTestFinished } from 'vitest'
import { scratchFolder } from '../support/cli.js'

/** A real nats-server with JetStream, for the running test. */
export async function testBroker(config = '', flags = ['-js']) {
  const cwd = scratchFolder({ 'nats.conf': config })
  let [server, port] = [undefined, '-1']
  async function start() {
    server = spawn('nats-server', ['-c', 'nats.conf', ...flags, '-a', '127.0.0.1', '-p', port, '-sd', '.'], { cwd })
    let log = ''
    await new Promise((resolve, reject) => {
      server.once('exit', () => reject(new Error(log)))
      server.stderr.on('data', (text) => {
        log += text
        if (log.includes('Server is ready')) resolve(undefined)
      })
    })
    port = /client connections on 127.0.0.1:(\d+)/.exec(log)[1]
  }
  const stop = (signal) => server.kill(signal) && once(server, 'exit')
  await start()
  onTestFinished(() => stop('SIGKILL'))
  const connection = async (credentials = {}) => {
    const opened = await connect({ servers: `127.0.0.1:${port}`, ...credentials })
    onTestFinished(() => opened.close())
    return opened
  }
  return {
    url: `nats://127.0.0.1:${port}`,
    connection,
    restart: () => stop('SIGTERM').then(start),
    /** The manager of its streams, and what they hold. */
    async streams(credentials = {}) {
      const { streams } = await jetstreamManager(await connection(credentials))
      const stored = async (name) => {
        const { first_seq, messages } = (await streams.info(name)).state
        const places = Array.from({ length: messages }, (_, index) => ({ seq: first_seq + index }))
        const all = await Promise.all(places.map((place) => streams.getMessage(name, place)))
        return all.map((message) => ({ subject: message.subject, ...message.json() }))
      }
      return { streams, stored }
    },
    /** A list that fills with the stream's messages, each in the form of an event. */
    async read(credentials = {}) {
      const events = []
      const consumer = await jetstream(await connection(credentials)).consumers.get('shipgraph')
      await consumer.consume({
        callback(message) {
          const [{ subject }, body] = [message, message.json()]
          const part = { action: 'actions', delta: 'table_deltas' }[subject.split('.')[1]]
          events.push(part ? { subject, [part]: [body] } : { subject, type: 'undo', ...body })
        },
      })
      return events
    },
  }
}
