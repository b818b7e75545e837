import {
  type FieldNode,
  type GraphQLField,
  GraphQLInputObjectType,
  type GraphQLInputType,
  GraphQLList,
  GraphQLNonNull,
  getArgumentValues,
  Kind,
  type ObjectFieldNode,
  print,
  type ValueNode,
  valueFromAST,
} from 'graphql'
import { Refusal } from '../runtime/refusal.js'

export type Arguments = Record<string, unknown>

/**
 * The arguments of a field in a valid document. Objects keep the order in which they were written, which in an order_by
 * is the order of sorting. graphql-js would go through every field of their types, and give them in the schema's order.
 */
export function readArguments(field: GraphQLField<unknown, unknown>, node: FieldNode, variables: Arguments): Arguments {
  const args: Arguments = {}
  for (const { name, type, defaultValue } of field.args) {
    const written = node.arguments?.find((one) => one.name.value === name)?.value
    const value = written ? coerce(written, type, variables) : defaultValue
    if (value !== undefined) {
      args[name] = value
    } else if (written) {
      // Only a variable that is null can be at fault. The library has the words for that.
      getArgumentValues(field, node, variables)
      throw new Refusal('validation-failed', `Argument "${name}" has invalid value ${print(written)}.`)
    }
  }
  return args
}

/** Undefined if the value does not fit. */
function coerce(node: ValueNode, declared: GraphQLInputType, variables: Arguments): unknown {
  const type = declared instanceof GraphQLNonNull ? declared.ofType : declared
  if (node.kind === Kind.OBJECT && type instanceof GraphQLInputObjectType) return object(node.fields, type, variables)
  if (type instanceof GraphQLList && (node.kind === Kind.OBJECT || node.kind === Kind.LIST)) {
    const items = (node.kind === Kind.LIST ? node.values : [node]).map((item) => coerce(item, type.ofType, variables))
    return items.includes(undefined) ? undefined : items
  }
  return valueFromAST(node, declared, variables)
}

function object(written: readonly ObjectFieldNode[], type: GraphQLInputObjectType, variables: Arguments): unknown {
  // A contract may call a field `constructor`.
  const values: Arguments = Object.create(null)
  for (const { name, value } of written) {
    values[name.value] = coerce(value, type.getFields()[name.value]?.type as GraphQLInputType, variables)
    if (values[name.value] === undefined) return undefined
  }
  return values
}
