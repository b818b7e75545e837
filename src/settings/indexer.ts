import { availableParallelism } from 'node:os'
import { publicDatabaseUrl, publicUrl } from '../runtime/redact.js'
import { flag, integer, list, matching, oneOf, type Setting, someOf, text, url } from './setting.js'

const postgres = { parse: url('postgres', 'postgresql'), hide: publicDatabaseUrl }
const origins = (value: string): string => list(publicUrl)(value).join()
const upToCores = (spare: number): string => String(Math.max(1, Math.min(4, availableParallelism() - spare)))

const OMITTABLE = ['receipts', 'data-index', 'old-deltas'] as const
export type Omittable = (typeof OMITTABLE)[number]

export const GENERAL_SETTINGS = {
  PG_DATABASE_URL: {
    ...postgres,
    aliases: ['DATABASE_URL'],
    about: 'The database, on Postgres 15 or later. If unset, an embedded Postgres runs under DATA_DIR.',
  },
  PG_LISTEN_URL: { ...postgres, about: 'A direct connection for LISTEN, if PG_DATABASE_URL is a transaction pooler.' },
  DATA_DIR: { parse: text, default: '.data', about: 'Where the embedded Postgres and the dev chain keep their files.' },
  MAPPINGS_DIR: { parse: text, default: 'mappings', about: 'The folder of manifests and mappings.' },
  LOG_LEVEL: {
    parse: oneOf('debug', 'info', 'warn', 'error', 'silent'),
    default: 'info',
    about: 'debug, info, warn, error or silent.',
  },
} satisfies Record<string, Setting<unknown>>

export const NODE_SETTINGS = {
  SHIP_WS_URL: {
    parse: url('ws', 'wss'),
    hide: origins,
    aliases: ['WS_URL'],
    about: "The node's State History websocket.",
  },
  SHIP_WS_URL_BACKUP: {
    parse: list(url('ws', 'wss')),
    hide: origins,
    aliases: ['WS_URL_BACKUP'],
    about: 'Others to fall back on and to share old blocks with, comma-separated.',
  },
  RPC_URL: { parse: url('http', 'https'), hide: origins, about: "The node's chain API, for ABIs and state." },
  RPC_URL_BACKUP: {
    parse: list(url('http', 'https')),
    hide: origins,
    about: 'Others to fall back on, comma-separated.',
  },
  CHAIN_NAME: {
    parse: matching(/^[\w-]{1,32}$/, 'at most 32 letters, digits, _ or -'),
    default: 'l1',
    about: 'The name of the chain in mappings, SQL and GraphQL.',
  },
  CHAIN_ID: {
    parse: (value) => matching(/^[0-9a-f]{64}$/, '64 hex digits')(value.toLowerCase()),
    about: "Nodes of any other chain are refused. If unset, it is the stored id, or else the node's.",
  },
  SHIP_STALL_MS: {
    parse: integer(50),
    default: '15000',
    about: 'How long a stream may be silent while the chain goes on.',
  },
  SHIP_MAX_MESSAGE_MB: {
    parse: integer(1, 2047),
    default: '1024',
    about: "The largest block to accept. If a node's whole state is larger, it is read over RPC.",
  },
  TABLE_ROWS_PAGE_LIMIT: {
    parse: integer(1),
    default: '100000',
    about: 'Rows asked for in one RPC request. Nodes may give fewer.',
  },
  RPC_CONCURRENCY: {
    parse: integer(1, 256),
    default: '8',
    about: 'How many requests run at once while a table is read over RPC.',
  },
} satisfies Record<string, Setting<unknown>>

export const INDEXER_SETTINGS = {
  INDEX_FROM_BLOCK: {
    parse: integer(0, 2 ** 32),
    about: 'The first block to index (the floor); 0 is genesis. If unset, a new chain starts at its last final block.',
  },
  REPROCESS_FROM_ENV: {
    parse: flag,
    default: 'false',
    about: 'Store everything from the floor again, once for each floor.',
  },
  IRREVERSIBLE_ONLY: { parse: flag, default: 'false', about: 'Store only blocks that are final.' },
  LIVE_FIRST: {
    parse: flag,
    default: 'false',
    about: 'Follow new blocks at once, and fetch the older ones in the background.',
  },
  PARTITION_SIZE: {
    parse: integer(1),
    default: '10000000',
    about: 'Blocks in a partition. It is fixed once a chain is stored.',
  },
  MAX_RETAINED_BLOCKS: {
    parse: integer(),
    default: '0',
    about: 'Drop partitions older than this many blocks. 0 keeps all.',
  },
  COLD_TABLESPACE: { parse: text, about: 'The tablespace that old partitions move to.' },
  COLD_AFTER_BLOCKS: { parse: integer(), about: 'A partition is old once this many newer blocks are stored.' },
  COLD_AFTER_DAYS: { parse: integer(), about: 'A partition is old once its last block is this many days old.' },
  OMIT: {
    parse: someOf(...OMITTABLE),
    about: 'What to do without, comma-separated: receipts, data-index, old-deltas. By default nothing.',
  },
  JANITOR_INTERVAL_MS: { parse: integer(10), default: '10000', about: "The time between the janitor's passes." },
  STATE_LOAD_OVER_BLOCKS: {
    parse: integer(),
    default: '10000',
    about: 'If a table waits for more blocks of history than this, its present rows are read over RPC first.',
  },
  WRITE_CONNECTIONS: {
    parse: integer(1, 32),
    default: upToCores(0),
    about: 'Batches of blocks written at once while catching up. Default: the number of cores, up to 4.',
  },
  DECODE_THREADS: {
    parse: integer(0, 32),
    default: String(Math.max(0, Math.min(4, Math.floor(availableParallelism() / 2) - 1))),
    about: 'Extra threads that decode blocks while catching up. Default: half of the cores minus one, up to 4.',
  },
  BACKFILL_WORKERS: {
    parse: integer(1, 32),
    default: upToCores(1),
    about: 'Ranges of blocks that a janitor fetches at once. Default: the number of cores minus one, up to 4.',
  },
  LEASE_TIMEOUT_MS: {
    parse: integer(100),
    default: '10000',
    about: 'How long a process may hang or be cut off before another takes over its work.',
  },
  WEDGED_AFTER_MS: {
    parse: integer(100),
    default: '900000',
    about: '/healthz fails once the indexer has had blocks to store, and done nothing, for this long.',
  },
} satisfies Record<string, Setting<unknown>>
