import {
  type DocumentNode,
  type FragmentDefinitionNode,
  GraphQLError,
  type GraphQLSchema,
  type GraphQLType,
  getNamedType,
  getNullableType,
  getVariableValues,
  isInputObjectType,
  isListType,
  Kind,
  Lexer,
  type OperationDefinitionNode,
  parse,
  type SelectionSetNode,
  Source,
  TokenKind,
  TypeInfo,
  typeFromAST,
  validate,
  visit,
  visitWithTypeInfo,
} from 'graphql'
import { Refusal } from '../runtime/refusal.js'
import type { Arguments } from './query-tree.js'

export interface DocumentLimits {
  depth: number
  aliases: number
}

const MOST_FIELDS = 2000
const MOST_TOKENS = 200_000
/** A `where` or a JSON value nests deeper than fields do. */
const NESTING_A_DEPTH = 5
const INTROSPECTION_DEPTH = 20
const OPENING = [TokenKind.BRACE_L, TokenKind.BRACKET_L, TokenKind.PAREN_L]
const CLOSING = [TokenKind.BRACE_R, TokenKind.BRACKET_R, TokenKind.PAREN_R]

const tooDeep = (limit: number): Refusal =>
  new Refusal('depth-limit-exceeded', `the request is nested more than ${limit} deep (MAX_QUERY_DEPTH)`)

export const fragmentsOf = ({ definitions }: DocumentNode): Map<string, FragmentDefinitionNode> =>
  new Map(definitions.flatMap((one) => (one.kind === Kind.FRAGMENT_DEFINITION ? [[one.name.value, one]] : [])))

/** Parses and validates. Each step is cheap enough to run on what the one before lets through. */
export function readDocument(schema: GraphQLSchema, text: string, limits: DocumentLimits): DocumentNode {
  let parsed: DocumentNode
  try {
    checkNesting(text, limits.depth * NESTING_A_DEPTH)
    parsed = parse(text, { noLocation: true })
  } catch (error) {
    throw error instanceof GraphQLError
      ? new Refusal('validation-failed', `not a valid GraphQL query: ${error.message}`)
      : error
  }
  checkSize(parsed, limits)
  const types = new TypeInfo(schema)
  const document = visit(
    parsed,
    visitWithTypeInfo(types, {
      StringValue({ value }) {
        const meant = unquote(value, types.getInputType())
        if (typeof meant === 'boolean') return { kind: Kind.BOOLEAN, value: meant }
        return typeof meant === 'number'
          ? { kind: Number.isInteger(meant) ? Kind.INT : Kind.FLOAT, value: String(meant) }
          : undefined
      },
    }),
  )
  const [error] = validate(schema, document, undefined, { maxErrors: 1 })
  if (error) throw new Refusal('validation-failed', error.message)
  return document
}

function checkNesting(text: string, limit: number): void {
  const lexer = new Lexer(new Source(text))
  for (let [depth, count, token] = [0, 0, lexer.advance()]; token.kind !== TokenKind.EOF; token = lexer.advance()) {
    depth += Number(OPENING.includes(token.kind)) - Number(CLOSING.includes(token.kind))
    if (depth > limit) throw tooDeep(limit)
    if (++count > MOST_TOKENS)
      throw new Refusal(
        'size-limit-exceeded',
        `the query has more than ${MOST_TOKENS} tokens: pass long lists as variables`,
      )
  }
}

/** Counts with fragments spread out, which also ends a cycle of them. */
function checkSize(document: DocumentNode, limits: DocumentLimits): void {
  const fragments = fragmentsOf(document)
  const used = new Set<unknown>()
  let [fields, aliases] = [0, 0]
  const walk = ({ selections }: SelectionSetNode, depthLeft: number): void => {
    for (const node of selections) {
      if (++fields > MOST_FIELDS)
        throw new Refusal(
          'size-limit-exceeded',
          `the query has more than ${MOST_FIELDS} fields, with its fragments spread out`,
        )
      if (node.kind !== Kind.FIELD) {
        const fragment = node.kind === Kind.INLINE_FRAGMENT ? node : fragments.get(node.name.value)
        used.add(fragment)
        if (fragment) walk(fragment.selectionSet, depthLeft)
        continue
      }
      if (depthLeft === 0) throw tooDeep(limits.depth)
      if (node.alias && ++aliases > limits.aliases)
        throw new Refusal(
          'alias-limit-exceeded',
          `the query has more than ${limits.aliases} aliases (MAX_QUERY_ALIASES)`,
        )
      if (node.selectionSet)
        walk(node.selectionSet, /^__(schema|type)$/.test(node.name.value) ? INTROSPECTION_DEPTH : depthLeft - 1)
    }
  }
  for (const one of document.definitions)
    if (one.kind === Kind.OPERATION_DEFINITION) walk(one.selectionSet, limits.depth)
  for (const one of document.definitions)
    if (one.kind === Kind.FRAGMENT_DEFINITION && !used.has(one)) walk(one.selectionSet, limits.depth)
}

/** Hasura takes "123" for an Int and "true" for a Boolean. */
function unquote(value: string, type: GraphQLType | null | undefined): unknown {
  const name = type && getNamedType(type).name
  if (name === 'Boolean' && /^(true|false)$/i.test(value)) return value.toLowerCase() === 'true'
  return (name === 'Int' || name === 'Float') && /^-?\d+(\.\d+)?$/.test(value) ? Number(value) : value
}

export function readVariables(
  schema: GraphQLSchema,
  operation: OperationDefinitionNode,
  given: Arguments,
  limits: DocumentLimits,
): Arguments {
  const deepest = limits.depth * NESTING_A_DEPTH
  const loosen = (value: unknown, declared: GraphQLType | undefined, depth: number): unknown => {
    if (typeof value === 'string') return unquote(value, declared)
    if (typeof value !== 'object' || value === null) return value
    if (depth > deepest) throw tooDeep(deepest)
    const type = declared && getNullableType(declared)
    if (Array.isArray(value))
      return value.map((item) => loosen(item, isListType(type) ? type.ofType : undefined, depth + 1))
    const named = type && getNamedType(type)
    const fields = isInputObjectType(named) ? named.getFields() : undefined
    return Object.fromEntries(
      Object.entries(value).map(([key, inner]) => [key, loosen(inner, fields?.[key]?.type, depth + 1)]),
    )
  }
  const definitions = operation.variableDefinitions ?? []
  const values = definitions.flatMap(({ variable, type, defaultValue }) => {
    const name = variable.name.value
    if (Object.hasOwn(given, name)) return [[name, loosen(given[name], typeFromAST(schema, type), 0)]]
    // A variable that is left out is null, so that `_eq: $missing` is an error and does not match all.
    return defaultValue ? [] : [[name, null]]
  })
  const { errors, coerced } = getVariableValues(schema, definitions, Object.fromEntries(values), { maxErrors: 1 })
  if (errors) throw new Refusal('validation-failed', errors[0]?.message.slice(0, 1000) ?? '')
  return coerced
}
