// Written by `shipgraph types`, from the whitelist and its ABIs. Changes here are lost.
import type {} from 'shipgraph'

/** Bytes that do not fit the ABI are stored with empty data, and with the reason. */
type Payload<Data> = { data: Data; decode_error: null } | { data: Record<string, never>; decode_error: string }

/** Data under any version of an ABI. A field that only some versions have is undefined in the others. */
type Versions<Data, Fields extends PropertyKey = Data extends unknown ? keyof Data : never> = Data extends unknown
  ? Data & { [Field in Exclude<Fields, keyof Data>]?: undefined }
  : never

export type EosioTokenTransfer = {
  from: string
  to: string
  quantity: string
  memo: string
}

export type EosioTokenAccounts = {
  balance: string
}

type Actions =
  | ({ contract: 'eosio.token'; action: 'transfer' } & Payload<EosioTokenTransfer>)

type Rows =
  | ({ contract: 'eosio.token'; table: 'accounts' } & Payload<EosioTokenAccounts>)

declare module 'shipgraph' {
  interface Whitelisted {
    action: Actions
    row: Rows
  }
}
