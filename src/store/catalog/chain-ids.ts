import type { Query } from '../../postgres/read-pool.js'

export interface ChainId {
  chain_name: string
  chain_id: string
}

/** The name and id of every stored chain, for readers that use the API's pool. */
export function readChainIds(query: Query): Promise<ChainId[]> {
  return query<ChainId>('SELECT chain_name, chain_id FROM public.chains ORDER BY chain_name')
}
