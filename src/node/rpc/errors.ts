import { withAdvice } from '../../runtime/problems.js'

/** The node understood, and said no. That is no outage. */
export class NodeError extends Error {
  constructor(
    message: string,
    readonly code: number,
    readonly kind: string,
  ) {
    super(message)
  }
}

/** A failure of one endpoint, which another need not share. */
export class EndpointError extends Error {
  constructor(
    message: string,
    readonly advice: string,
  ) {
    super(message)
  }
}

/** The endpoint did not answer as a node does, and is taken to be down. */
export class Outage extends EndpointError {}

/** The endpoint is up, but its answer is of no use for this work. */
export class UnusableAnswer extends EndpointError {}

/** The endpoint answered 404. */
export class MissingRoute extends UnusableAnswer {}

/** The node's release cannot do what is needed of a method, so it is of no use to ask again. */
export class MissingFeature extends UnusableAnswer {
  constructor(
    readonly method: string,
    message: string,
    advice: string,
  ) {
    super(message, advice)
  }
}

/** No endpoint gave an answer that can be used. */
export class RpcUnavailable extends Error {}

/** Gives each endpoint's own reason, and what to do about it. */
export function unavailable(failures: [endpoint: { name: string }, EndpointError][]): RpcUnavailable {
  const reasons = failures.map(([{ name }, { message }]) => `RPC ${name}: ${message}`)
  const advice = new Set(failures.map(([, { advice }]) => advice))
  return withAdvice(new RpcUnavailable(reasons.join('; ')), [...advice].join('; '))
}
