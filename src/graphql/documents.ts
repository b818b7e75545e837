import {
  type DocumentNode,
  type FragmentDefinitionNode,
  GraphQLError,
  type GraphQLSchema,
  type GraphQLType,
  getNamedType,
  Kind,
  Lexer,
  NoUnusedFragmentsRule,
  NoUnusedVariablesRule,
  OverlappingFieldsCanBeMergedRule,
  parse,
  type SelectionSetNode,
  SingleFieldSubscriptionsRule,
  Source,
  specifiedRules,
  TokenKind,
  TypeInfo,
  validate,
  visit,
  visitWithTypeInfo,
} from 'graphql'
import { Refusal } from '../runtime/refusal.js'
import { takesNumbersAsStrings } from './app/numbers.js'

export interface DocumentLimits {
  depth: number
  aliases: number
}

/** In characters. A parsed document is some fifty times the size of its text. */
const [KEPT_DOCUMENTS, LONGEST_KEPT_DOCUMENT] = [500_000, 20_000]
const MOST_FIELDS = 2000
const MOST_TOKENS = 50_000
/** A `where` or a JSON value nests deeper than fields do. */
const NESTING_A_DEPTH = 5
const INTROSPECTION_DEPTH = 20
/** Each repeats a walk over the whole schema. */
const MOST_INTROSPECTION_ALIASES = 4
// Hasura lets unused definitions pass. The other two are checked as fields are collected: the library's check of
// overlaps takes quadratic time, and its count of a subscription's fields fails on a directive with a variable.
const LEFT_OUT = [
  NoUnusedFragmentsRule,
  NoUnusedVariablesRule,
  OverlappingFieldsCanBeMergedRule,
  SingleFieldSubscriptionsRule,
]
const RULES = specifiedRules.filter((rule) => !LEFT_OUT.includes(rule))
const OPENING = [TokenKind.BRACE_L, TokenKind.BRACKET_L, TokenKind.PAREN_L]
const CLOSING = [TokenKind.BRACE_R, TokenKind.BRACKET_R, TokenKind.PAREN_R]

export const deepestValue = ({ depth }: DocumentLimits): number => depth * NESTING_A_DEPTH
export const tooDeep = (limit: number): Refusal =>
  new Refusal('depth-limit-exceeded', `the request is nested more than ${limit} deep (MAX_QUERY_DEPTH)`)

export const fragmentsOf = ({ definitions }: DocumentNode): Map<string, FragmentDefinitionNode> =>
  new Map(definitions.flatMap((one) => (one.kind === Kind.FRAGMENT_DEFINITION ? [[one.name.value, one]] : [])))

/** Parses and validates queries for one schema, and remembers the recent ones. Both steps throw a Refusal. */
export class Documents {
  private readonly byText = new Map<string, DocumentNode>()
  private readonly valid = new WeakSet<DocumentNode>()
  private size = 0

  constructor(
    private readonly schema: GraphQLSchema,
    private readonly limits: DocumentLimits,
  ) {}

  parse(text: string): DocumentNode {
    const kept = this.byText.get(text)
    if (kept) return kept
    const document = parseDocument(this.schema, text, this.limits)
    if (text.length > LONGEST_KEPT_DOCUMENT) return document
    if (this.size > KEPT_DOCUMENTS) {
      this.byText.clear()
      this.size = 0
    }
    this.byText.set(text, document)
    this.size += text.length
    return document
  }

  /** The size is checked first, since it bounds the work of the rules. */
  validate(document: DocumentNode): void {
    if (this.valid.has(document)) return
    checkSize(document, this.limits)
    const [error] = validate(this.schema, document, RULES, { maxErrors: 1 })
    if (error) throw new Refusal('validation-failed', error.message)
    this.valid.add(document)
  }
}

/** It needs the schema to tell which quoted values stand for numbers and booleans. */
function parseDocument(schema: GraphQLSchema, text: string, limits: DocumentLimits): DocumentNode {
  let parsed: DocumentNode
  try {
    checkNesting(text, deepestValue(limits))
    parsed = parse(text, { noLocation: true })
  } catch (error) {
    throw error instanceof GraphQLError
      ? new Refusal('validation-failed', `not a valid GraphQL query: ${error.message}`)
      : error
  }
  const types = new TypeInfo(schema)
  const quote = ({ value }: { value: string }) =>
    getNamedType(types.getInputType())?.name === 'String' ? { kind: Kind.STRING, value } : undefined
  return visit(
    parsed,
    visitWithTypeInfo(types, {
      ...(takesNumbersAsStrings(parsed) && { IntValue: quote, FloatValue: quote }),
      StringValue({ value }) {
        const meant = unquote(value, types.getInputType())
        if (typeof meant === 'boolean') return { kind: Kind.BOOLEAN, value: meant }
        return typeof meant === 'number'
          ? { kind: Number.isInteger(meant) ? Kind.INT : Kind.FLOAT, value: String(meant) }
          : undefined
      },
    }),
  )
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

/** Counts with fragments spread out. */
function checkSize(document: DocumentNode, limits: DocumentLimits): void {
  const fragments = fragmentsOf(document)
  const [used, open] = [new Set<unknown>(), new Set<unknown>()]
  let [fields, aliases, introspectionAliases] = [0, 0, 0]
  const walk = ({ selections }: SelectionSetNode, depthLeft: number, introspects: boolean): void => {
    for (const node of selections) {
      if (++fields > MOST_FIELDS)
        throw new Refusal(
          'size-limit-exceeded',
          `the query has more than ${MOST_FIELDS} fields, with its fragments spread out`,
        )
      if (node.kind !== Kind.FIELD) {
        const fragment = node.kind === Kind.INLINE_FRAGMENT ? node : fragments.get(node.name.value)
        if (open.has(fragment)) throw new Refusal('validation-failed', 'a fragment is spread within itself')
        used.add(fragment)
        open.add(fragment)
        if (fragment) walk(fragment.selectionSet, depthLeft, introspects)
        open.delete(fragment)
        continue
      }
      if (depthLeft === 0) throw tooDeep(limits.depth)
      if (node.alias && ++aliases > limits.aliases)
        throw new Refusal(
          'alias-limit-exceeded',
          `the query has more than ${limits.aliases} aliases (MAX_QUERY_ALIASES)`,
        )
      if (!node.selectionSet) continue
      const name = node.name.value
      if (node.alias && (introspects || name === '__schema') && ++introspectionAliases > MOST_INTROSPECTION_ALIASES)
        throw new Refusal(
          'alias-limit-exceeded',
          `introspection takes ${MOST_INTROSPECTION_ALIASES} aliases of objects`,
        )
      if (!introspects && (name === '__schema' || name === '__type')) walk(node.selectionSet, INTROSPECTION_DEPTH, true)
      else walk(node.selectionSet, depthLeft - 1, introspects)
    }
  }
  for (const one of document.definitions)
    if (one.kind === Kind.OPERATION_DEFINITION) walk(one.selectionSet, limits.depth, false)
  for (const one of document.definitions)
    if (one.kind === Kind.FRAGMENT_DEFINITION && !used.has(one)) walk(one.selectionSet, limits.depth, false)
}

/** Hasura takes "123" for an Int and "true" for a Boolean. */
export function unquote(value: string, type: GraphQLType | null | undefined): unknown {
  const name = type && getNamedType(type).name
  if (name === 'Boolean' && /^(true|false)$/i.test(value)) return value.toLowerCase() === 'true'
  return (name === 'Int' || name === 'Float') && /^-?\d+(\.\d+)?$/.test(value) ? Number(value) : value
}
