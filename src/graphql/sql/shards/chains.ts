// One relationship leads from history to the coordinator's tables: a block's chain. Chains are few, so the coordinator
// works out the value for each of them beforehand, and a shard picks that of its row.

import { fromCoordinator } from '../../../store/shards/on-shards.js'
import type { Statement } from '../statement.js'
import { type Carried, withoutCollation } from './carried.js'

/** What `build` makes of a stand-in for a row on a shard, of which it may use only the chain. */
export function forEachChain<Built>(
  statement: Statement,
  row: string,
  build: (standIn: string) => Built,
): { built: Built; onShard(value: Carried): string } {
  const [standIn, blocks] = [statement.alias(), statement.blocks]
  statement.blocks = undefined
  const built = statement.at('coordinator', () => build(standIn))
  statement.blocks = blocks
  return {
    built,
    onShard({ sql, type }) {
      const all = `SELECT jsonb_object_agg(${standIn}.chain, (${sql})::text) FROM public.chains ${standIn}`
      const value = `(${fromCoordinator(all, 'jsonb')} ->> ${row}.chain)::${withoutCollation(type)}`
      return `(${value}${type.includes('COLLATE') ? ' COLLATE "C"' : ' '})`
    },
  }
}

/** The same for one expression. */
export function ofChain(statement: Statement, row: string, type: string, build: (standIn: string) => string): string {
  const { built, onShard } = forEachChain(statement, row, build)
  return onShard({ sql: built, type })
}
