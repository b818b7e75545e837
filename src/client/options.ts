import type { CursorStore } from './cursor-store.js'
import type { FeedError } from './errors.js'
import type { ActionFilter, TableDeltaFilter } from './events.js'

export interface FollowOptions {
  /** The server, with http, https, ws or wss. With no path, it is /v1/graphql. In a page, a path alone will do. */
  url: string | { href: string }
  /** By default, the server's own chain. */
  chain?: string | undefined
  /** Which actions to give; `{}` is all. If only `tableDeltas` is set, there are none. */
  actions?: ActionFilter | undefined
  /** Which changes of rows to give; `{}` is all. If only `actions` is set, there are none. */
  tableDeltas?: TableDeltaFilter | undefined
  /** The first block. With no cursor and no block, the feed starts after the newest one. */
  fromBlock?: number | undefined
  /** A cursor to go on from. It wins over `fromBlock`. */
  after?: string | null | undefined
  /** Keeps the cursor. One that it holds wins over `after` and `fromBlock`. */
  cursorStore?: CursorStore | undefined
  /** Gives a block only once it is final, so that there are no undos. */
  irreversibleOnly?: boolean | undefined
  /** The GraphQL fields of the rows, in place of the usual ones, such as `{ actions: 'data block { producer }' }`. */
  select?: { actions?: string | undefined; tableDeltas?: string | undefined } | undefined
  /** A key from `shipgraph keys create`. */
  apiKey?: string | undefined
  adminSecret?: string | undefined
  /** They go in the first message. Node also sends them with the HTTP request, which a browser cannot. */
  headers?: Record<string, string> | undefined
  /** Closes the connection, and ends the loop without an error. */
  signal?: AbortSignal | undefined
  /** How long a connection may be silent, though it is pinged, before it is replaced. By default, 10 seconds. */
  timeoutMs?: number | undefined
  /** Called when the feed has begun to answer, and whenever it does so again after a failure. */
  onConnect?: (() => void) | undefined
  /** Hears of each failure after which the client tries again. Throw to give up. The default is a console warning. */
  onError?: ((error: FeedError) => void) | undefined
}
