import { VERSION } from '../../runtime/version.js'
import { answerSchema } from './answer.js'
import { ERROR_MEANINGS, NODE_ERROR, V2_ERROR } from './errors.js'
import type { Parameter } from './parameters.js'
import { isV1, type RouteDescription } from './route.js'
import { json, type Schema } from './schema.js'

const ABOUT =
  "The routes of Hyperion and of a node's /v1/history, served from Postgres. Times are in UTC. A route whose data is " +
  'not whitelisted, or not yet ready, answers with an error that names the entry which it needs. ' +
  'The stream is at /stream, over socket.io.'

const asJson = (schema: object): object => ({ 'application/json': { schema } })

/** The description of the routes in OpenAPI 3.1. */
export function openApi(routes: RouteDescription[]): object {
  const paths = routes.map((route) => [
    route.path,
    Object.fromEntries(route.methods.map((method) => [method.toLowerCase(), operationOf(route, method)])),
  ])
  return {
    openapi: '3.1.0',
    info: { title: "shipgraph: Hyperion's API", version: VERSION, description: ABOUT },
    servers: [{ url: '/' }],
    // A key is needed only if the server has an admin secret.
    security: [{}, { key: [] }, { bearer: [] }],
    paths: Object.fromEntries(paths),
    components: {
      schemas: { Error: V2_ERROR, NodeError: NODE_ERROR },
      securitySchemes: {
        key: { type: 'apiKey', in: 'header', name: 'x-chaingraph-api-key' },
        bearer: { type: 'http', scheme: 'bearer' },
      },
    },
  }
}

function operationOf(route: RouteDescription, method: string): object {
  const { path, methods, summary, description } = route
  const error = asJson({ $ref: `#/components/schemas/${isV1(path) ? 'NodeError' : 'Error'}` })
  const errors = Object.entries(ERROR_MEANINGS).map(([status, description]) => [
    status,
    { description, content: error },
  ])
  return {
    operationId: `${path.slice(1).replaceAll('/', '_')}${method === methods[0] ? '' : `_${method.toLowerCase()}`}`,
    tags: [path.slice(1, path.lastIndexOf('/'))],
    summary,
    description,
    ...(method === 'GET' ? { parameters: inQuery(route) } : { requestBody: inBody(route) }),
    responses: {
      200: { description: 'The answer.', content: asJson(answerSchema(route)) },
      ...Object.fromEntries(errors),
    },
  }
}

function describe({ description, aliases = [] }: Parameter<unknown>): string {
  return aliases.length > 0 ? `${description} Also called ${aliases.join(' or ')}.` : description
}

function schemaOf({ schema, example }: Parameter<unknown>): Schema {
  return example === undefined ? schema : { ...schema, examples: [example] }
}

function inQuery({ parameters, otherKeys }: RouteDescription): object[] {
  const named = Object.entries(parameters).map(([name, parameter]) => ({
    name,
    in: 'query',
    description: describe(parameter),
    required: !parameter.fallback,
    schema: schemaOf(parameter),
  }))
  if (!otherKeys) return named
  // OpenAPI's way to say that any further key may be sent.
  const schema = { type: 'object', additionalProperties: json.string() }
  return [...named, { name: 'filters', in: 'query', description: otherKeys, style: 'form', explode: true, schema }]
}

function inBody({ parameters, otherKeys }: RouteDescription): object {
  const all = Object.entries(parameters)
  const required = all.filter(([, { fallback }]) => !fallback).map(([name]) => name)
  const properties = all.map(([name, one]) => [name, { ...schemaOf(one), description: describe(one) }])
  const schema = {
    type: 'object',
    properties: Object.fromEntries(properties),
    required,
    ...(otherKeys && { additionalProperties: json.string(otherKeys) }),
  }
  return { required: required.length > 0, content: asJson(schema) }
}
