/** A condition, as GraphQL's `where` takes it. */
export type Where = Record<string, unknown>

export const allOf = (conditions: Where[]): Where =>
  conditions.length === 1 ? (conditions[0] as Where) : { _and: conditions }

export const anyOf = (conditions: Where[]): Where =>
  conditions.length === 1 ? (conditions[0] as Where) : { _or: conditions }

/** What is left out stands for any. */
export interface ActionName {
  contract?: string | undefined
  action?: string | undefined
}

export const named = ({ contract, action }: ActionName): Where => ({
  ...(contract && { contract: { _eq: contract } }),
  ...(action && { action: { _eq: action } }),
})
