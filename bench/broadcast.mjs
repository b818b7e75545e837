// A bare ws server. It sends each message from its parent ten times to every socket, and answers with when it began.
import { WebSocketServer } from 'ws'
import { now } from './rig.mjs'

const server = new WebSocketServer({ host: '127.0.0.1', port: 0, backlog: 4096 }, () =>
  process.send({ url: `ws://127.0.0.1:${server.address().port}` }),
)
process.on('message', (text) => {
  const [sentAt, payload] = [now(), Buffer.from(text)]
  for (const socket of server.clients) for (let copy = 0; copy < 10; copy++) socket.send(payload, { binary: false })
  process.send({ sentAt })
})
