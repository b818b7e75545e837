import { sql } from 'kysely'
import type { AbiDefinition } from '../antelope/abi.js'
import type { Session } from './database.js'

/** The newest readable ABI of each contract that an entry names. An entry for '*' names none. */
export async function presentAbis(session: Session, chain: string): Promise<Map<string, AbiDefinition>> {
  const rows = await session.rows(sql<{ contract: string; abi: AbiDefinition }>`
    SELECT w.contract, v.abi FROM (SELECT DISTINCT contract FROM public.whitelists WHERE chain = ${chain}) w, LATERAL (
      SELECT abi FROM internal.abi_versions WHERE chain = ${chain} AND contract = w.contract AND abi IS NOT NULL
      ORDER BY block_num DESC, global_sequence DESC LIMIT 1) v
    ORDER BY w.contract COLLATE "C"`)
  return new Map(rows.map(({ contract, abi }) => [contract, abi]))
}
