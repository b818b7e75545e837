import type { Context } from './context.js'
import type { Parameter } from './parameters.js'
import type { Schema } from './schema.js'

export type Parameters = Record<string, Parameter<unknown>>
export type Values<Of extends Parameters> = {
  [Name in keyof Of]: Of[Name] extends Parameter<infer Value> ? Value : never
}

/** The keys that are none of a route's parameters, in the order sent. A repeated key is there each time. */
export type OtherKeys = [key: string, text: string][]

/**
 * All that there is to say of a route. The server finds it, checks its parameters and describes it in OpenAPI from this
 * alone, so that the three cannot disagree.
 */
export interface Route<Of extends Parameters = Parameters> {
  /** One under /v1 gives its errors in a node's form, and any other in Hyperion's. */
  path: string
  /** The first is the usual one. Either takes parameters in the query string, and POST also in a JSON body. */
  methods: ('GET' | 'POST')[]
  summary: string
  description: string
  parameters: Of
  /** Describes the further keys that the handler reads. Without this they are ignored. */
  otherKeys?: string
  /** Without the fields that every answer of v2 has. */
  answer: Schema
  handle(values: Values<Of>, context: Context, otherKeys: OtherKeys): Promise<object>
}

export type RouteDescription = Omit<Route, 'handle'>

/** Gives the handler the types of the parameters. */
export const defineRoute = <Of extends Parameters>(route: Route<Of>): Route => route as Route

export const isV1 = (path: string): boolean => path.startsWith('/v1/')
