import { publicDatabaseUrl } from '../runtime/redact.js'
import { origins } from './origins.js'
import { flag, integer, matching, type Setting, secret, text, url } from './setting.js'

export const API_SETTINGS = {
  HOST: {
    parse: matching(/^[\w.:%-]+$/, 'an address such as 127.0.0.1 or 0.0.0.0'),
    default: '127.0.0.1',
    about: 'The address to listen on.',
  },
  PORT: {
    parse: integer(0, 65535),
    default: '3333',
    aliases: ['HASURA_PORT'],
    about: 'The port for all routes. 0 takes a free one.',
  },
  ADMIN_SECRET: {
    parse: text,
    hide: secret,
    aliases: ['HASURA_GRAPHQL_ADMIN_SECRET'],
    about: 'If set, a request needs this secret or an API key.',
  },
  HASURA_GRAPHQL_UNAUTHORIZED_ROLE: {
    parse: text,
    about: 'If set to any value, anybody may read, even with ADMIN_SECRET set.',
  },
  HASURA_GRAPHQL_CORS_DOMAIN: {
    parse: origins,
    default: '*',
    about: 'The origins whose pages may use the API, comma-separated.',
  },
  HIDE_INTERNALS: {
    parse: flag,
    default: 'false',
    about: "Show the nodes' addresses and the texts of errors only to the admin secret.",
  },
  PG_READ_URL: {
    parse: url('postgres', 'postgresql'),
    hide: publicDatabaseUrl,
    about: 'A streaming replica for queries.',
  },
  MAX_LAG_BLOCKS: {
    parse: integer(),
    about: '/readyz fails when the stored chain is more than this many blocks behind the node.',
  },
  MAX_RESULT_ROWS: { parse: integer(1), default: '100000', about: 'Rows in one list of a result.' },
  STATEMENT_TIMEOUT_MS: {
    parse: integer(1),
    default: '15000',
    about: 'The time that a query may take, or wait for a connection.',
  },
  SLOW_QUERY_MS: {
    parse: integer(),
    default: '1000',
    about: 'A query that takes this long is logged, without its values, and counted.',
  },
  MAX_QUERY_DEPTH: {
    parse: integer(1, 100),
    default: '15',
    about: 'How deep fields may nest. Arguments may nest five times as deep.',
  },
  MAX_QUERY_ALIASES: { parse: integer(), default: '200', about: 'Aliases in a query.' },
  MAX_BODY_BYTES: { parse: integer(1), default: '2097152', about: 'The size of a request or a websocket message.' },
  MAX_BATCH_LENGTH: { parse: integer(1), default: '50', about: 'Requests in a batch.' },
  MAX_SUBSCRIPTIONS: { parse: integer(1), default: '1000', about: 'Subscriptions on one connection.' },
  MAX_REQUESTS_PER_SECOND: {
    parse: integer(1),
    default: '2000',
    about: 'The limit for each key or address. A burst may use ten seconds of it at once.',
  },
  SLOW_CLIENT_MS: {
    parse: integer(1),
    default: '30000',
    about: 'How long a client may read nothing before it is closed.',
  },
  TRUST_PROXY: {
    parse: flag,
    default: 'false',
    about: "Take a client's address from the last entry of X-Forwarded-For.",
  },
  API_CONNECTIONS: { parse: integer(2), default: '10', about: "Connections for queries, apart from the indexer's." },
  CACHE_MB: { parse: integer(), default: '64', about: 'Memory for the results of repeated queries. 0 keeps none.' },
} satisfies Record<string, Setting<unknown>>
