import {
  type GraphQLSchema,
  type GraphQLType,
  getNamedType,
  getNullableType,
  getVariableValues,
  isInputObjectType,
  isListType,
  type OperationDefinitionNode,
  typeFromAST,
  valueFromASTUntyped,
} from 'graphql'
import { Refusal } from '../runtime/refusal.js'
import { numberAsString } from './app/numbers.js'
import type { Arguments } from './arguments.js'
import { type DocumentLimits, deepestValue, tooDeep, unquote } from './documents.js'
import { QueryBudget } from './query-budget.js'

interface Leniency {
  deepest: number
  /** Whether a number may stand for a String. */
  takesNumbers: boolean
}

/** Checks and coerces an operation's variables as Hasura does. */
export function readVariables(
  schema: GraphQLSchema,
  { variableDefinitions: definitions = [] }: OperationDefinitionNode,
  given: Arguments,
  limits: DocumentLimits,
  takesNumbers: boolean,
): Arguments {
  const leniency = { deepest: deepestValue(limits), takesNumbers }
  const written = Object.fromEntries(
    definitions.map(({ variable: { name }, type, defaultValue }) => {
      if (Object.hasOwn(given, name.value))
        return [name.value, unquoteAll(given[name.value], typeFromAST(schema, type), 0, leniency)]
      // A variable that is left out is null, so that `_eq: $missing` is an error and does not match all.
      return [name.value, defaultValue ? valueFromASTUntyped(defaultValue) : null]
    }),
  )
  new QueryBudget().spend(written)
  const { errors, coerced } = getVariableValues(schema, definitions, written, { maxErrors: 1 })
  if (errors) throw new Refusal('validation-failed', errors[0]?.message ?? '')
  for (const { variable, type } of definitions) {
    const name = variable.name.value
    if (getNamedType(typeFromAST(schema, type))?.name.includes('order_by'))
      coerced[name] = inWrittenOrder(coerced[name], written[name])
  }
  return coerced
}

function unquoteAll(value: unknown, declared: GraphQLType | undefined, depth: number, leniency: Leniency): unknown {
  const { deepest, takesNumbers } = leniency
  if (typeof value === 'number' && takesNumbers && getNamedType(declared)?.name === 'String')
    return numberAsString(value)
  if (typeof value === 'string') return unquote(value, declared)
  if (typeof value !== 'object' || value === null) return value
  if (depth > deepest) throw tooDeep(deepest)
  const type = declared && getNullableType(declared)
  if (Array.isArray(value))
    return value.map((item) => unquoteAll(item, isListType(type) ? type.ofType : undefined, depth + 1, leniency))
  const named = type && getNamedType(type)
  const fields = isInputObjectType(named) ? named.getFields() : undefined
  const entries = Object.entries(value).map(([key, inner]) => [
    key,
    unquoteAll(inner, fields?.[key]?.type, depth + 1, leniency),
  ])
  // graphql-js looks each field up by name, and a contract may call one `constructor`.
  return Object.setPrototypeOf(Object.fromEntries(entries), null)
}

/** Coercion puts an object's keys in the order of the schema, but in an order_by theirs is the order of sorting. */
function inWrittenOrder(coerced: unknown, written: unknown): unknown {
  if (Array.isArray(coerced))
    return coerced.map((item, index) => inWrittenOrder(item, Array.isArray(written) ? written[index] : written))
  if (typeof coerced !== 'object' || coerced === null) return coerced
  return Object.fromEntries(
    Object.entries(written as Arguments).map(([key, inner]) => [
      key,
      inWrittenOrder((coerced as Arguments)[key], inner),
    ]),
  )
}
