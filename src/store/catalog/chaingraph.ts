import { type RawBuilder, sql } from 'kysely'
import type { RawSession } from '../../postgres/database.js'

export interface ChaingraphContents {
  chains: { chain_name: string; chain_id: string; rpc_endpoint: string }[]
  keys: { id: unknown; account: string; api_key: string; domain_names: string | null }[]
  /** In the shape of their files, as are the manifests. */
  mappings: object[]
  manifests: object[]
}

/** Reads a database of ChainGraph, whose tables have the names of ours but other columns. */
export async function readChaingraph(session: RawSession): Promise<ChaingraphContents> {
  const documents = async (select: RawBuilder<unknown>): Promise<object[]> => {
    const rows = await session.rows(sql<{ json: object }>`
      SELECT json_strip_nulls(to_json(d)) AS json FROM (${select}) d`)
    return rows.map(({ json }) => json)
  }
  return {
    chains: await session.rows(sql`SELECT * FROM chains`),
    keys: await session.rows(sql`
      SELECT id, account, api_key::text, domain_names::text FROM api_users WHERE api_key IS NOT NULL ORDER BY id`),
    mappings: await documents(sql`
      SELECT chain, contract, contract_type AS type, tables, to_jsonb(m) -> 'abi' AS abi FROM mappings m`),
    manifests: await documents(sql`
      SELECT app_name, app_id, description, url, (
        SELECT coalesce(json_agg(w), '[]') FROM (
          SELECT chain, contract, start_block, actions, tables FROM whitelists WHERE app_id = m.app_id ORDER BY 1, 2
        ) w
      ) AS whitelist
      FROM manifests m ORDER BY app_id`),
  }
}
