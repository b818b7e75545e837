import type { ChainBlocks } from '../../../store/changes/positions.js'
import { type Member, memberOf, type Relation } from '../../model/model.js'
import type { Selected } from '../../query-tree.js'
import { alsoWhere } from '../chain-filter.js'
import { pinnedValues } from '../dependencies.js'
import { type CompiledField, compileField } from '../root-fields.js'
import { takesAllMatches } from '../rows.js'
import type { Statement } from '../statement.js'
import { comparedAs } from './marks.js'
import { compilePart, isIn, type PartField } from './parts.js'

/** A value in an aggregate's result that can be made from its values for some parts of the rows. */
export interface Figure {
  /** A `name` is that of a type, and always the same. */
  operation: 'name' | 'count' | 'sum' | 'min' | 'max'
  comparedAs?: ReturnType<typeof comparedAs>
}

/** An aggregate of history. */
export interface LiveAggregate {
  whole: CompiledField
  /** Where `figures` is undefined, it only counts the matching rows. */
  part: PartField
  /** In the order of the result. Undefined unless all can be made from parts. */
  figures: Figure[] | undefined
  /** The only chains that can have a matching row. */
  chains: Set<string> | undefined
  /** The whole, less the top blocks of some chains. `chains` is the number of chains that it reads. */
  without(tops: ChainBlocks[], chains: number): CompiledField
}

const selected = (name: string, children: Selected[] = []): Selected => ({
  alias: name,
  name,
  owner: '',
  args: {},
  children,
})

export function compileAggregate(blank: Statement, relation: Relation, field: Selected): LiveAggregate {
  const compile = (field: Selected): CompiledField =>
    compileField(blank.another(), 'aggregate', relation, field, undefined)
  const { where } = field.args
  const each = field.children.flatMap((child) => figuresOf(relation, child))
  const figures = takesAllMatches(field.args) && each.every((figure) => figure !== undefined) ? each : undefined
  const count = { ...field, args: { where }, children: [selected('aggregate', [selected('count')])] }
  return {
    whole: compile(field),
    part: compilePart(blank, 'aggregate', relation, figures ? field : count),
    figures,
    chains: pinnedValues(where, 'chain'),
    without([top, ...others], chains) {
      const { first } = top as ChainBlocks
      const tops = [top as ChainBlocks, ...others].map(isIn)
      return compile(alsoWhere(field, chains === 1 ? { block_num: { _lt: first } } : { _not: { _or: tops } }))
    },
  }
}

function figuresOf(relation: Relation, { name, args, children }: Selected): (Figure | undefined)[] {
  if (name === '__typename') return [{ operation: 'name' }]
  if (name === 'aggregate') return children.flatMap((child) => figuresOf(relation, child))
  if (name === 'count') return [args.distinct ? undefined : { operation: 'count' }]
  return name === 'sum' || name === 'min' || name === 'max' ? ofColumns(name, relation, children) : [undefined]
}

function ofColumns(
  operation: 'sum' | 'min' | 'max',
  holder: { members: Member[] },
  fields: Selected[],
): (Figure | undefined)[] {
  return fields.flatMap(({ name, children }): (Figure | undefined)[] => {
    const member = memberOf(holder, name)
    if (!member) return [{ operation: 'name' }]
    if (member.kind === 'struct') return ofColumns(operation, member, children)
    const type = member.kind === 'column' ? member.type : undefined
    const kind = comparedAs(type)
    // A text that is shown in another form than it sorts in, as a typed time is, cannot be compared by the result.
    return [kind && !(kind === 'text' && type?.shown) ? { operation, comparedAs: kind } : undefined]
  })
}
