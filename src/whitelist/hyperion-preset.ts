import type { Mapping } from './mapping.js'

type PresetMapping = Pick<Mapping, 'chain' | 'contract'> & Partial<Pick<Mapping, 'tables' | 'actions'>>

/** `'*'` stores these too, but only a contract that an entry names gets typed fields and their indexes. */
const NAMED = ['eosio', 'eosio.msig', 'eosio.token']

/** The documents that let every route of Hyperion's API answer for any account. */
export function hyperionPreset(chain: string): {
  manifest: { app_name: string; whitelist: object[] }
  mappings: PresetMapping[]
} {
  return {
    manifest: {
      app_name: `hyperion on ${chain}`,
      whitelist: ['*', ...NAMED].map((contract) => ({ chain, contract, actions: ['*'], tables: ['*'] })),
    },
    mappings: [
      { chain, contract: 'eosio', tables: [{ table: 'voters', indexes: ['last_vote_weight'] }] },
      { chain, contract: 'eosio.token', tables: [{ table: 'accounts', indexes: ['balance.amount'] }] },
    ],
  }
}
