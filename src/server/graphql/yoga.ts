// Every request goes through Yoga's hooks, so an ordinary Yoga or Envelop plugin can watch, refuse or answer it.
// A websocket has no HTTP request of its own for each operation, so only Envelop's hooks run there: parse, validate,
// context, execute and subscribe. Fields have no resolvers, since a whole field becomes SQL, so a plugin that wraps
// resolvers or changes the schema has no effect.
import { createYoga, type Plugin, type YogaServerInstance } from 'graphql-yoga'
import type { Api } from './api.js'
import { useQueryEngine } from './engine-plugin.js'
import { type HttpContext, useHasuraRequests, useHasuraResponses } from './http-plugins.js'

export type Yoga = YogaServerInstance<HttpContext, object>

export function createYogaFor(api: Api, plugins: Plugin[] = []): Yoga {
  return createYoga<HttpContext>({
    graphqlEndpoint: '*',
    plugins: [useQueryEngine(api), useHasuraRequests(api), ...plugins, useHasuraResponses(api)],
    batching: { limit: api.settings.MAX_BATCH_LENGTH },
    // The engine keeps parsed documents itself, within a limit of size and only while the schema lasts.
    parserAndValidationCache: false,
    // Errors are masked in results.ts. Yoga's masking would wrap every subscription, which could then share no bytes.
    maskedErrors: false,
    cors: false,
    graphiql: false,
    landingPage: false,
    logging: false,
  })
}
