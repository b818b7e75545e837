import type { Context } from './context.js'
import { readRequest, type Sent } from './request.js'
import { isV1, type Route, type RouteDescription } from './route.js'
import { json, type Schema } from './schema.js'

const ADDED_IN_V2 = {
  query_time_ms: json.number('How long the server took.'),
  last_indexed_block: json.integer('The newest stored block, when the request began.'),
  last_indexed_block_time: json.string('The time of that block.'),
}

/** Checks the parameters, and runs the route's handler. */
export async function answerOf(route: Route, sent: Sent, context: Context): Promise<object> {
  const began = performance.now()
  const { values, otherKeys } = readRequest(route, sent)
  const answer = await route.handle(values, context, otherKeys)
  if (isV1(route.path)) return answer
  const position = await context.positionIfRead()
  return {
    query_time_ms: Number((performance.now() - began).toFixed(3)),
    last_indexed_block: position?.lastBlock,
    last_indexed_block_time: position?.lastBlockTime,
    ...answer,
  }
}

/** The schema of what `answerOf` gives. */
export function answerSchema({ path, answer }: RouteDescription): Schema {
  if (isV1(path)) return answer
  return {
    ...answer,
    properties: { ...answer.properties, ...ADDED_IN_V2 },
    required: ['query_time_ms', ...(answer.required ?? [])],
  }
}
