import { RpcClient } from '../../../src/node/rpc/client.js'
import { keptLog } from '../log.js'

/** What a busy node answers now and then. */
export const DEADLINE = [
  500,
  {
    code: 500,
    message: 'Internal Service Error',
    error: {
      code: 3015010,
      name: 'abi_serialization_deadline_exception',
      what: 'ABI serialization time has exceeded the deadline',
      details: [{ message: 'serialization time limit 15000us exceeded' }],
    },
  },
]

/** What a node answers by default to a URL whose host is a name. */
export const REFUSED_HOST = [
  400,
  {
    code: 400,
    message: 'Disallowed HTTP HOST header in the request',
    error: { code: 0, name: '', what: '', details: [] },
  },
]

/** A client of these endpoints for one test. `said` gives the lines of its log that hold a text. */
export function rpcClientFor({ onTestFinished }, endpoints, options = {}) {
  const { log, said } = keptLog('info')
  const client = new RpcClient({ urls: endpoints.map(({ url }) => url), log, ...options })
  onTestFinished(() => client.close())
  return Object.assign(client, { said })
}
