import type { Logger } from 'pino'
import type { Gauge } from 'prom-client'
import type { Engine, GraphqlRequest, Operation } from '../../graphql/engine.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Settings } from '../../settings/settings.js'
import type { Access, Client } from '../access/api-keys.js'

/** What every transport needs. */
export interface Api {
  engine: Engine
  access: Access
  settings: Settings
  log: Logger
  subscriptions: Gauge
}

/** Counts, checks and compiles whatever a client sent as a request. */
export function prepare({ engine, access }: Api, client: Client, sent: unknown): Operation {
  access.charge(client)
  const { query, operationName, ...others } = (sent ?? {}) as Record<string, unknown>
  // In a GET these two are JSON text, and some clients send them so in a POST too.
  const [variables, extensions] = [others.variables, query ? undefined : others.extensions].map((value) =>
    value && typeof value === 'string' ? parseJson(value) : value,
  )
  // At these very words, Apollo and urql send the request again with its query.
  if ((extensions as { persistedQuery?: unknown } | undefined)?.persistedQuery)
    throw new Refusal('PERSISTED_QUERY_NOT_SUPPORTED', 'PersistedQueryNotSupported')
  if (typeof query !== 'string')
    throw new Refusal('parse-failed', 'the request must be an object whose "query" is a string')
  if (variables && (typeof variables !== 'object' || Array.isArray(variables)))
    throw new Refusal('parse-failed', '"variables" must be an object')
  if (operationName && typeof operationName !== 'string')
    throw new Refusal('parse-failed', '"operationName" must be a string')
  return engine.prepare({ query, variables, operationName } as GraphqlRequest, client.id)
}

export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    throw new Refusal('invalid-json', 'the request is not valid JSON')
  }
}
