import {
  type FieldNode,
  type FragmentDefinitionNode,
  GraphQLIncludeDirective,
  type GraphQLObjectType,
  GraphQLSkipDirective,
  getArgumentValues,
  getDirectiveValues,
  getNamedType,
  Kind,
  type SelectionSetNode,
} from 'graphql'

export type Arguments = Record<string, unknown>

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
}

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
      found.set(alias, [...(found.get(alias) ?? []), node])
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
  const inner = collectFields(
    nodes.flatMap(({ selectionSet }) => selectionSet ?? []),
    scope,
  )
  const children = [...inner].map(([alias, nodes]) =>
    select(getNamedType(field.type) as GraphQLObjectType, alias, nodes, scope),
  )
  return { alias, name, owner: owner.name, args: getArgumentValues(field, node, scope.variables), children }
}
