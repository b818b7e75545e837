import { sql } from 'kysely'
import type { AbiDefinition } from '../../antelope/abi.js'
import type { Session } from '../database.js'

/**
 * For each contract that an entry names, the ABI that its mapping puts in force at the tip, or else its newest
 * readable one. An entry for '*' names no contract.
 */
export async function presentAbis(session: Session, chain: string): Promise<Map<string, AbiDefinition>> {
  const rows = await session.rows(sql<{ contract: string; abi: AbiDefinition | null }>`
    SELECT w.contract, coalesce(
      (SELECT override -> 'abi'
       FROM public.mappings m JOIN internal.progress p USING (chain), jsonb_array_elements(m.abi_overrides) override
       WHERE chain = ${chain} AND m.contract = w.contract
         AND p.tip BETWEEN (override -> 'first_block')::numeric AND (override -> 'last_block')::numeric LIMIT 1),
      (SELECT abi FROM internal.abi_versions WHERE chain = ${chain} AND contract = w.contract AND abi IS NOT NULL
       ORDER BY block_num DESC, global_sequence DESC LIMIT 1)) AS abi
    FROM (SELECT DISTINCT contract FROM public.whitelists WHERE chain = ${chain}) w
    ORDER BY w.contract COLLATE "C"`)
  return new Map(rows.flatMap(({ contract, abi }) => (abi ? [[contract, abi]] : [])))
}

/** A text that changes with the whitelist, and with the ABIs and the stored names of the contracts that it names. */
export async function readTypesVersion(session: Session, chain: string): Promise<string> {
  const named = sql`chain = ${chain} AND contract IN (SELECT contract FROM public.whitelists WHERE chain = ${chain})`
  const row = await session.first(sql`
    SELECT (SELECT whitelist_version FROM internal.progress WHERE chain = ${chain}) AS whitelist,
      (SELECT md5(string_agg(DISTINCT contract || abi_hash, '')) FROM internal.abi_versions WHERE ${named}) AS abis,
      (SELECT count(*) FROM internal.stored_names WHERE ${named}) AS names`)
  return JSON.stringify(row)
}
