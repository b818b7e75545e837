import { isDeepStrictEqual } from 'node:util'
import {
  type FieldNode,
  type FragmentDefinitionNode,
  GraphQLIncludeDirective,
  type GraphQLObjectType,
  GraphQLSkipDirective,
  getDirectiveValues,
  getNamedType,
  Kind,
  type SelectionSetNode,
} from 'graphql'
import { Refusal } from '../runtime/refusal.js'
import { type Arguments, readArguments } from './arguments.js'
import type { QueryBudget } from './query-budget.js'

/** A field with its fragments, variables and directives worked out. Only this is turned into SQL. */
export interface Selected {
  alias: string
  name: string
  /** The name of the type that has the field. */
  owner: string
  args: Arguments
  children: Selected[]
}

export interface Scope {
  fragments: Map<string, FragmentDefinitionNode>
  variables: Arguments
  budget: QueryBudget
}

const conflict = (alias: string): Refusal =>
  new Refusal('validation-failed', `${alias} is asked for twice, in different ways: give each its own alias`)

/** The fields of some selections, by alias. The schema has only object types, so every fragment applies. */
export function collectFields(
  sets: SelectionSetNode[],
  scope: Scope,
  found = new Map<string, FieldNode[]>(),
): Map<string, FieldNode[]> {
  for (const node of sets.flatMap((set) => set.selections)) {
    if (getDirectiveValues(GraphQLSkipDirective, node, scope.variables)?.if === true) continue
    if (getDirectiveValues(GraphQLIncludeDirective, node, scope.variables)?.if === false) continue
    if (node.kind === Kind.FIELD) {
      const alias = (node.alias ?? node.name).value
      const others = found.get(alias)
      if (others && others[0]?.name.value !== node.name.value) throw conflict(alias)
      if (others) others.push(node)
      else found.set(alias, [node])
    } else {
      const fragment = node.kind === Kind.INLINE_FRAGMENT ? node : scope.fragments.get(node.name.value)
      if (fragment) collectFields([fragment.selectionSet], scope, found)
    }
  }
  return found
}

export function select(owner: GraphQLObjectType, alias: string, nodes: FieldNode[], scope: Scope): Selected {
  const node = nodes[0] as FieldNode
  const name = node.name.value
  const field = owner.getFields()[name]
  if (!field) return { alias, name, owner: owner.name, args: {}, children: [] }
  const [args = {}, ...repeats] = nodes.map((one) => {
    const args = readArguments(field, one, scope.variables)
    scope.budget.spend(Object.values(args))
    return args
  })
  if (!repeats.every((other) => isDeepStrictEqual(other, args))) throw conflict(alias)
  const inner = collectFields(
    nodes.flatMap(({ selectionSet }) => selectionSet ?? []),
    scope,
  )
  const children = [...inner].map(([alias, nodes]) =>
    select(getNamedType(field.type) as GraphQLObjectType, alias, nodes, scope),
  )
  return { alias, name, owner: owner.name, args, children }
}
