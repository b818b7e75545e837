import type { Context } from '../api/context.js'
import { json } from '../api/schema.js'
import { timeOf } from '../history/action.js'
import { AbisOfTheTime } from './abis-of-the-time.js'
import { type Payload, payloadOf } from './action-codec.js'
import { asNodeInteger } from './node-spelling.js'
import { type AccountDelta, requireTraces, type Status, type StoredAction } from './stored-action.js'

export type Trace = ReturnType<typeof traceOf>

export const TRACE = json.object(
  {
    action_ordinal: json.integer(),
    creator_action_ordinal: json.integer(),
    receipt: json.object({
      receiver: json.string(),
      act_digest: json.string(),
      global_sequence: json.integer(),
      recv_sequence: json.integer(),
      auth_sequence: json.array(json.array(json.anything()), 'Pairs of an account and its sequence.'),
      code_sequence: json.integer(),
      abi_sequence: json.integer(),
    }),
    receiver: json.string(),
    act: json.object(
      {
        account: json.string(),
        name: json.string(),
        authorization: json.array(json.object({ actor: json.string(), permission: json.string() })),
        data: json.anything('In hex, if it cannot be decoded.'),
      },
      { hex_data: json.string(), hex_data_error: json.string('In place of hex_data, if that is not known.') },
    ),
    context_free: json.boolean(),
    elapsed: json.integer('Always 0.'),
    console: json.string(),
    trx_id: json.string(),
    block_num: json.integer(),
    block_time: json.string(),
    producer_block_id: json.string(),
    account_ram_deltas: json.array(json.object({ account: json.string(), delta: json.anything() })),
    except: json.anything('Always null.'),
    error_code: json.anything('Always null.'),
  },
  {
    closest_unnotified_ancestor_action_ordinal: json.integer('Left out if it needs an action that is not stored.'),
    account_disk_deltas: json.array(json.anything(), 'On EOSIO 2.1.'),
    return_value_hex_data: json.string(),
    return_value_data: json.anything(),
  },
)

/** The traces of each action in the order in which they ran: its own, and one for each notification. */
export async function tracesOf(
  context: Context,
  actions: StoredAction[],
  status: Status,
  receiver?: string,
): Promise<Trace[]> {
  requireTraces(actions, status)
  const abis = new AbisOfTheTime(context)
  const traces: Trace[] = []
  for (const action of actions) {
    const payload = await payloadOf(action, abis.of(action))
    for (const [place, one] of [action, ...action.notifications].entries())
      if (one.receiver === (receiver ?? one.receiver)) traces.push(traceOf(action, payload, place))
  }
  return traces
}

/** `place` is 0 for the action itself, and n for its nth notification. */
function traceOf(action: StoredAction, { return_value_hex_data, return_value_data, ...data }: Payload, place: number) {
  const { receipt, authorization } = action
  const notification = action.notifications[place - 1]
  const own = notification ?? action
  const timesUsed = (account: string): number => authorization.filter(({ actor }) => actor === account).length
  return {
    action_ordinal: own.action_ordinal,
    creator_action_ordinal: own.creator_action_ordinal ?? action.action_ordinal,
    closest_unnotified_ancestor_action_ordinal: notification ? action.action_ordinal : parentOrdinal(action),
    receipt: {
      receiver: own.receiver,
      act_digest: (notification?.act_digest ?? receipt.act_digest).toLowerCase(),
      global_sequence: Number(action.global_sequence) + place,
      recv_sequence: Number((notification ?? receipt).recv_sequence),
      auth_sequence: receipt.auth_sequence.map(({ account, sequence }) => [
        account,
        Number(sequence) + place * timesUsed(account),
      ]),
      code_sequence: receipt.code_sequence,
      abi_sequence: receipt.abi_sequence,
    },
    receiver: own.receiver,
    act: { account: action.contract, name: action.action, authorization, ...data },
    context_free: !notification && action.context_free === true,
    elapsed: 0,
    console: own.console ?? '',
    trx_id: action.transaction_id,
    block_num: action.block_num,
    block_time: timeOf(action.timestamp),
    producer_block_id: action.block?.block_id,
    account_ram_deltas: spelt(own.account_ram_deltas ?? []),
    account_disk_deltas: action.account_disk_deltas ? spelt(own.account_disk_deltas ?? []) : undefined,
    except: null,
    error_code: null,
    ...(notification
      ? { return_value_hex_data: notification.return_value?.toLowerCase() ?? '' }
      : { return_value_hex_data, return_value_data }),
  }
}

/** An action's creator may be a notification. The first trace of a transaction never is one. */
const parentOrdinal = ({ parent_action, creator_action_ordinal: creator }: StoredAction): number | undefined =>
  parent_action?.action_ordinal ?? (creator <= 1 ? creator : undefined)

const spelt = (deltas: AccountDelta[]): object[] =>
  deltas.map(({ account, delta }) => ({ account, delta: asNodeInteger(delta) }))
