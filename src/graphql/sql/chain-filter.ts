import type { Arguments } from '../arguments.js'
import { type Model, memberOf, type Relation, relationshipOf } from '../model/model.js'
import type { Selected } from '../query-tree.js'
import { given } from './conditions.js'

/** The chains that a query reads unless it names others. Undefined: all. */
export type Shown = string[] | undefined

/**
 * A root field, limited to the chains that are shown and those that it names. Its relationships never leave a chain.
 */
export function limitedTo(shown: Shown, model: Model, relation: Relation, field: Selected): Selected {
  const column = chainColumn(relation)
  if (!shown || !column) return field
  const chains = new Set([...shown, ...namedChains(model, relation, field.args.where)])
  return alsoWhere(field, { [column]: { _in: [...chains] } })
}

/** The field with one more condition. */
export function alsoWhere(field: Selected, condition: Arguments): Selected {
  const where = (field.args.where ?? {}) as Arguments
  const conditions = [...((where._and ?? []) as unknown[]), condition]
  return { ...field, args: { ...field.args, where: { ...where, _and: conditions } } }
}

const chainColumn = (relation: Relation): string | undefined =>
  relation.app ? undefined : ['chain', 'chain_name'].find((name) => memberOf(relation, name))

function namedChains(model: Model, relation: Relation, where: unknown): string[] {
  return given(where).flatMap(([key, value]): string[] => {
    if (key === '_and' || key === '_or') return (value as unknown[]).flatMap((one) => namedChains(model, relation, one))
    if (key === chainColumn(relation)) {
      const { _eq, _in } = value as { _eq?: string | null; _in?: string[] | null }
      return [_eq ?? [], _in ?? []].flat()
    }
    const target = model.get(relationshipOf(relation, key)?.target ?? '')
    return target ? namedChains(model, target, value) : []
  })
}
