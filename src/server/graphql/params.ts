import type { GraphQLParams } from 'graphql-yoga'
import { Refusal } from '../../runtime/refusal.js'

export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    throw new Refusal('invalid-json', 'the request is not valid JSON')
  }
}

const isObject = (value: unknown): boolean => typeof value === 'object' && value !== null && !Array.isArray(value)

/** In a GET, `variables` and `extensions` are JSON text, and some clients send them so in a POST too. */
const decoded = (value: unknown): unknown => (value && typeof value === 'string' ? parseJson(value) : value)

/** Takes what a client sent as leniently as Hasura does: empty and unknown parameters are dropped. */
export function readParams(sent: unknown): GraphQLParams {
  const { query, operationName, variables, extensions } = (sent ?? {}) as Record<string, unknown>
  return {
    query,
    operationName: operationName || undefined,
    variables: decoded(variables) || undefined,
    extensions: readExtensions(extensions, Boolean(query)),
  } as GraphQLParams
}

/** A request that has its query does not need its extensions, so bad ones do not fail it. */
function readExtensions(sent: unknown, hasQuery: boolean): unknown {
  try {
    const extensions = decoded(sent)
    return isObject(extensions) ? extensions : undefined
  } catch (error) {
    if (hasQuery) return undefined
    throw error
  }
}

/** Makes the checks that Yoga would make next, so that their errors have Hasura's form. */
export function checkParams({ query, operationName, variables, extensions }: GraphQLParams): void {
  // At these very words, Apollo and urql send the request again with its query.
  if (!query && extensions?.persistedQuery)
    throw new Refusal('PERSISTED_QUERY_NOT_SUPPORTED', 'PersistedQueryNotSupported')
  if (typeof query !== 'string')
    throw new Refusal('parse-failed', 'the request must be an object whose "query" is a string')
  if (variables && !isObject(variables)) throw new Refusal('parse-failed', '"variables" must be an object')
  if (operationName && typeof operationName !== 'string')
    throw new Refusal('parse-failed', '"operationName" must be a string')
}
