// What Node gets for shipgraph/client. Node 20 has no WebSocket, and that of later versions cannot drop a dead
// connection, which would keep a script from ending.
import WebSocket from 'ws'
import type { OpenSocket } from './connection.js'
import { Follower } from './follow.js'
import type { FollowOptions } from './options.js'

export * from './index.js'

export function followEvents(options: FollowOptions): ReturnType<Follower['events']> {
  // The server limits the size of an event.
  const open: OpenSocket = (url, protocol) => new WebSocket(url, protocol, { headers: options.headers, maxPayload: 0 })
  return new Follower(open, options).events()
}
