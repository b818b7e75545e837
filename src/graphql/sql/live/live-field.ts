import { HISTORY, type Relation } from '../../model/model.js'
import type { Selected } from '../../query-tree.js'
import { limitedTo, type Shown } from '../chain-filter.js'
import { type CompiledField, compileField, keyArguments } from '../root-fields.js'
import type { Statement } from '../statement.js'
import { compileAggregate, type LiveAggregate } from './aggregates.js'
import { compileList, type LiveList } from './lists.js'
import { goesByBlocks } from './parts.js'
import { compileForSmallScopes } from './scopes.js'

/** The field of a live query, in the forms in which it can be read. */
export interface LiveField {
  /** It gives the whole result, and tells this query from others. */
  compiled: CompiledField
  /** Whether `compiled` keeps its indexes when its values are hidden. It may then give null, and `alone` takes over. */
  isShared: boolean
  isState: boolean
  /** Its form for a statement of its own. */
  alone(): { list: LiveList } | { aggregate: LiveAggregate } | { plain: CompiledField }
}

const LARGE = [...HISTORY, 'table_rows']

export function compileLiveField(
  statement: Statement,
  kind: 'list' | 'aggregate' | 'by_pk',
  relation: Relation,
  written: Selected,
  shown: Shown,
): LiveField {
  const field = kind === 'by_pk' ? written : limitedTo(shown, statement.model, relation, written)
  const args = kind === 'by_pk' ? keyArguments(field) : field.args
  const isState = relation.table === 'table_rows' && typeof args.at_block !== 'number'
  const scoped = isState ? compileForSmallScopes(statement.another(), kind, relation, field, args.where) : undefined
  const plain = (): CompiledField => compileField(statement.another(), kind, relation, field, undefined)
  const compiled = scoped ?? plain()
  const { dependencies } = compiled
  const isKept = goesByBlocks(relation, dependencies)
  const isLarge = relation.app?.readsChainData || dependencies.some(({ table }) => LARGE.includes(table))
  return {
    compiled,
    isShared: scoped !== undefined || !isLarge,
    isState,
    alone() {
      if (isKept && kind === 'aggregate' && !isState) return { aggregate: compileAggregate(statement, relation, field) }
      const list =
        isKept && kind !== 'aggregate' && compileList(statement, relation, { ...field, args }, kind === 'by_pk')
      return list ? { list } : { plain: scoped ? plain() : compiled }
    },
  }
}
