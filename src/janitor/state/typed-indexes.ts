import type { Chain } from '../../indexer/chain.js'
import { readWhitelist } from '../../store/catalog/whitelist.js'
import { presentAbis } from '../../store/history/present-abis.js'
import { declareIndex, dropDeclaredIndex } from '../../store/partitions/declared-indexes.js'
import { listPartitions } from '../../store/partitions/partitions.js'
import { TypedAbi } from '../../store/state/typed-fields.js'
import {
  buildTypedIndex,
  describeField,
  dropTypedIndex,
  listActionIndexes,
  listTypedIndexes,
  type TypedIndex,
  typedIndexOn,
} from '../../store/state/typed-indexes.js'
import { type IndexedField, indexedFields } from '../../whitelist/mapping.js'

/** Makes the indexes that mappings ask for, and drops those that they no longer do. */
export async function syncTypedIndexes(chain: Chain, warned: Set<string>, signal: AbortSignal): Promise<void> {
  const { database, name, log } = chain
  const asked = (await readWhitelist(database, name)).mappings.flatMap(indexedFields)
  const abis = asked.length > 0 ? await presentAbis(database, name) : undefined
  const wanted: Record<IndexedField['kind'], Map<string, TypedIndex>> = { table: new Map(), action: new Map() }
  for (const field of asked) {
    const definition = abis?.get(field.contract)
    if (!definition) continue
    const index = typedIndexOn(name, new TypedAbi(definition), field)
    const about = describeField(field)
    if (index) {
      wanted[field.kind].set(index.name, index)
    } else if (!warned.has(about)) {
      warned.add(about)
      log.warn(`there can be no index on ${about}: the ABI has no plain value there`)
    }
  }
  await syncRowIndexes(chain, wanted.table, signal)
  if (!signal.aborted) await syncActionIndexes(chain, wanted.action)
}

/** An index goes last, since it may serve until one of a newer shape is built. */
async function syncRowIndexes(
  { database, name: chain, log }: Chain,
  wanted: Map<string, TypedIndex>,
  signal: AbortSignal,
): Promise<void> {
  const present = await listTypedIndexes(database, chain)
  for (const { name, valid } of present) if (!valid) await dropTypedIndex(database, name, signal)
  const built = present.filter(({ valid }) => valid).map(({ name }) => name)
  for (const index of wanted.values()) {
    if (built.includes(index.name)) continue
    if (!(await buildTypedIndex(database, index, signal))) return
    log.info(`built an index on ${index.about}`)
  }
  for (const name of built) if (!wanted.has(name)) await dropTypedIndex(database, name, signal)
}

/** These are only declared here. They are built for each partition like any other declared index. */
async function syncActionIndexes(
  { database, name: chain, log }: Chain,
  wanted: Map<string, TypedIndex>,
): Promise<void> {
  const parent = { table: 'actions', chain } as const
  const declared = await listActionIndexes(database, chain)
  const missing = [...wanted.values()].filter(({ name }) => !declared.includes(name))
  // A chain's part of the table comes with its first partition.
  if (missing.length > 0 && (await listPartitions(database, chain)).length === 0) return
  for (const { name, shape, about } of missing) {
    const called = await declareIndex(database, parent, name, shape)
    log.info(`the index on ${about} is called ${called}, and is built one partition at a time`)
  }
  for (const name of declared) if (!wanted.has(name)) await dropDeclaredIndex(database, parent, name)
}
