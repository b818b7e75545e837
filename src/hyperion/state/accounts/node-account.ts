import { NodeError } from '../../../node/rpc/errors.js'
import { Refusal } from '../../../runtime/refusal.js'
import type { Context } from '../../api/context.js'

type LinkedActions = { account: string; action?: string }[]

/** The part of a node's get_account that is read here. Before EOSIO 2.1, it has no links. */
export interface NodeAccount {
  account_name: string
  permissions: { perm_name: string; linked_actions?: LinkedActions }[]
  eosio_any_linked_actions?: LinkedActions
}

/** Undefined if the chain has no such account. */
export async function readAccount(context: Context, account_name: string): Promise<NodeAccount | undefined> {
  try {
    const account = await context.askNode<NodeAccount | null>('get_account', { account_name })
    if (Array.isArray(account?.permissions)) return account
    throw new Refusal('rpc-failed', "the node's answer to get_account has no permissions")
  } catch (error) {
    // Releases differ in the error's name, but all pass on these words of their database.
    if (error instanceof NodeError && error.message.includes('unknown key')) return undefined
    throw error
  }
}
