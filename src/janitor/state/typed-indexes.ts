import type { Chain } from '../../indexer/chain.js'
import { readWhitelist } from '../../store/catalog/whitelist.js'
import { presentAbis } from '../../store/history/present-abis.js'
import { TypedAbi } from '../../store/state/typed-fields.js'
import {
  buildTypedIndex,
  dropTypedIndex,
  listTypedIndexes,
  type TypedIndex,
  typedIndexOn,
} from '../../store/state/typed-indexes.js'

/**
 * Builds the indexes that mappings ask for, and drops those that they no longer do, without blocking a reader or a
 * writer.
 */
export async function syncTypedIndexes(
  { database, name: chain, log }: Chain,
  warned: Set<string>,
  signal: AbortSignal,
): Promise<void> {
  const asked = (await readWhitelist(database, chain)).mappings.flatMap(({ contract, tables }) =>
    tables.flatMap(({ table, indexes = [] }) => indexes.map((path) => ({ contract, table, path }))),
  )
  const abis = asked.length > 0 ? await presentAbis(database, chain) : undefined
  const wanted = new Map<string, { index: TypedIndex; about: string }>()
  for (const { contract, table, path } of asked) {
    const definition = abis?.get(contract)
    const abi = definition && new TypedAbi(definition)
    const index = abi && typedIndexOn(chain, abi, { contract, table }, path)
    const about = `${path} of ${contract} ${table}`
    if (index) {
      wanted.set(index.name, { index, about })
    } else if (abi && !warned.has(about)) {
      warned.add(about)
      log.warn(`there can be no index on ${about}: the ABI has no plain value there`)
    }
  }
  for (const { name, valid } of await listTypedIndexes(database, chain)) {
    if (valid && wanted.delete(name)) continue
    await dropTypedIndex(database, name, signal)
  }
  for (const { index, about } of wanted.values()) {
    if (!(await buildTypedIndex(database, index, about, signal))) return
    log.info(`built an index on ${about}`)
  }
}
