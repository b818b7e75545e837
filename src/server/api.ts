import type { Logger } from 'pino'
import type { Gauge } from 'prom-client'
import type { Engine, GraphqlRequest, Operation } from '../graphql/engine.js'
import { Refusal } from '../runtime/refusal.js'
import type { Settings } from '../settings/settings.js'
import type { Access, Client } from './access.js'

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
  const { query, variables, operationName } = (sent ?? {}) as Record<string, unknown>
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
