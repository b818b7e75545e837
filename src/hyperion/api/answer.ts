import type { Context } from './context.js'
import { readRequest, type Sent } from './request.js'
import { isV1, type Route, type RouteDescription } from './route.js'
import { json, type Schema } from './schema.js'

const OF_EVERY_V2_ANSWER = {
  query_time_ms: json.number('How long the server took.'),
}

/** Checks the parameters, and runs the route's handler. */
export async function answerOf(route: Route, sent: Sent, context: Context): Promise<object> {
  const began = performance.now()
  const { values, otherKeys } = readRequest(route, sent)
  const answer = await route.handle(values, context, otherKeys)
  return isV1(route.path) ? answer : { query_time_ms: Number((performance.now() - began).toFixed(3)), ...answer }
}

/** The schema of what `answerOf` gives. */
export function answerSchema({ path, answer }: RouteDescription): Schema {
  if (isV1(path)) return answer
  return {
    ...answer,
    properties: { ...OF_EVERY_V2_ANSWER, ...answer.properties },
    required: ['query_time_ms', ...(answer.required ?? [])],
  }
}
