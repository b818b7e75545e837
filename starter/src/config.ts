// .env.example shows how to set these.
export const GRAPHQL_URL = new URL(import.meta.env.VITE_GRAPHQL_URL || '/v1/graphql', location.href).href
export const SYMBOL: string = import.meta.env.VITE_SYMBOL || 'EOS'
export const DEPOSIT_ACCOUNT: string = import.meta.env.VITE_DEPOSIT_ACCOUNT || 'bob'
