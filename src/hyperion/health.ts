import type { RouteDescription } from './api/route.js'
import { json } from './api/schema.js'

const flags = (...names: string[]) => Object.fromEntries(names.map((name) => [name, json.boolean()]))

/** Only described here. Every role answers it, also without Postgres, so the server's operations make the answer. */
export const HEALTH: RouteDescription = {
  path: '/v2/health',
  methods: ['GET'],
  summary: 'How the server fares',
  description:
    'The state of Postgres, the nodes and the indexer. NodeosRPC and Elasticsearch repeat it for validators. ' +
    'It needs no key, and always answers 200.',
  parameters: {},
  answer: json.object(
    {
      version: json.string("shipgraph's version."),
      version_hash: json.string('Always shipgraph.'),
      host: json.string("The request's Host header."),
      health: json.array(
        json.object({
          service: json.string(),
          status: { type: 'string', enum: ['OK', 'Warning', 'Error'] },
          service_data: json.object({}),
          time: json.integer('In milliseconds since 1970.'),
        }),
      ),
      features: json.object({
        streaming: json.object(flags('enable', 'traces', 'deltas')),
        tables: json.object(flags('proposals', 'accounts', 'voters')),
        ...flags('index_deltas', 'index_transfer_memo', 'index_all_deltas'),
        ...flags('deferred_trx', 'failed_trx', 'resource_limits', 'resource_usage'),
      }),
    },
    { pruning: json.object({}, {}, 'Only if old blocks are dropped.') },
  ),
}
