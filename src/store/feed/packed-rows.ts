// A replay reads every stored row, and reading `SELECT *` costs more than indexing did: the view public.actions builds
// its JSON with regular expressions, and the driver pays for each column of each row. So Postgres joins the stored
// columns of a block's rows into one string, and the rows are put together here. That is best done just before their
// use: rows that wait for their turn are copied by each collection of garbage.
//
// What must stay true: a row equals what the driver gives for that of the public relation, down to the order of its
// keys (jsonb puts the shorter first). A test holds the two equal.

import type { ActionRow } from '../relations.js'
import type { BlockContent } from './block-content.js'

export interface Packing<Row> {
  /** The SQL that makes one string of a group of rows. */
  aggregate(order: string): string
  unpack(chain: string, packed: string | undefined): Row[]
}

/** Names have no control characters, and JSON escapes them. So free text travels as JSON. */
const [FIELD, ROW, NULL] = ['\x1f', '\x1e', '\x1a']

/** For text that may be empty. Any other null becomes an empty field. */
const orNull = (text: string): string => `coalesce(${text}, '${NULL}')`

function packing<const Columns extends readonly string[], Row>(
  columns: Columns,
  build: (chain: string, fields: { [Index in keyof Columns]: string }) => Row,
): Packing<Row> {
  return {
    aggregate: (order) => `string_agg(concat(${columns.join(`, '${FIELD}', `)}), '${ROW}' ORDER BY ${order})`,
    unpack: (chain, packed) =>
      (packed?.split(ROW) ?? []).map((row) => {
        const fields = row.split(FIELD)
        if (fields.length !== columns.length)
          throw new Error(`a stored row has a control character in a name: ${JSON.stringify(row.slice(0, 300))}`)
        return build(chain, fields as Parameters<typeof build>[1])
      }),
  }
}

const json = (field: string) => (field === '' ? null : JSON.parse(field))
const integer = (field: string): number | null => (field === '' ? null : Number(field))
const bytes = (field: string): Buffer | null => (field === NULL ? null : Buffer.from(field, 'hex'))
const list = (field: string): string[] => (field === '' ? [] : field.includes(',') ? field.split(',') : [field])

function pair(text: string, separator: string): [string, string] {
  const at = text.indexOf(separator)
  return at < 0 ? [text, ''] : [text.slice(0, at), text.slice(at + 1)]
}

const ACTIONS = packing(
  [
    'global_sequence',
    'block_num',
    `(date_part('epoch', "timestamp") * 1e6)::bigint`,
    `encode(transaction_id, 'hex')`,
    'action_ordinal',
    'parent',
    'contract',
    'action',
    'coalesce(receiver, contract)',
    '"authorization"',
    'notified_list',
    'to_json(notified)',
    'data',
    orNull(`encode(raw, 'hex')`),
    'to_json(decode_error)',
    'return_value',
    orNull(`upper(encode(act_digest, 'hex') COLLATE "C")`),
    'recv_sequence',
    orNull('auth_sequence'),
    'code_sequence',
    'abi_sequence',
    'account_ram_deltas',
    'account_disk_deltas',
    'context_free',
    'to_json(console)',
    'creator_action_ordinal',
    orNull(`CASE WHEN notifications IS NOT NULL THEN nullif(notifications, '')
      WHEN creator_action_ordinal IS NOT NULL AND notified_list IS NULL AND notified IS NULL THEN '' END`),
    'notification_details',
  ],
  (chain, fields): ActionRow => {
    const [
      global_sequence,
      block,
      microseconds,
      transaction_id,
      ordinal,
      parent,
      contract,
      action,
      receiver,
      levels,
      notifiedList,
      notifiedArray,
      data,
      raw,
      decodeError,
      returnValue,
      act_digest,
      recvSequence,
      authSequence,
      codeSequence,
      abiSequence,
      ramDeltas,
      diskDeltas,
      contextFree,
      printed,
      creatorOrdinal,
      notifications,
      details,
    ] = fields
    const notified = notifiedArray === '' ? list(notifiedList) : JSON.parse(notifiedArray)
    return {
      chain,
      global_sequence,
      block_num: Number(block),
      timestamp: new Date(Math.floor(Number(microseconds) / 1000)),
      transaction_id,
      action_ordinal: Number(ordinal),
      parent,
      contract,
      action,
      receiver,
      authorization: list(levels).map((level) => {
        const [actor, permission] = pair(level, '@')
        return { actor, permission }
      }),
      notified,
      data: JSON.parse(data),
      raw: bytes(raw),
      decode_error: json(decodeError),
      return_value: json(returnValue),
      receipt:
        act_digest === NULL
          ? null
          : {
              receiver,
              act_digest,
              abi_sequence: integer(abiSequence),
              auth_sequence: authSequence === NULL ? null : authSequences(authSequence, levels),
              code_sequence: integer(codeSequence),
              recv_sequence: recvSequence || null,
              global_sequence,
            },
      account_ram_deltas: ramDeltas === '' ? [] : JSON.parse(ramDeltas),
      account_disk_deltas: json(diskDeltas),
      context_free: contextFree === '' ? null : contextFree === 't',
      console: json(printed),
      creator_action_ordinal: integer(creatorOrdinal),
      notifications: notifications === NULL ? null : notificationsOf(notifications, notified, json(details)),
    } as ActionRow
  },
)

/** A bare number counts for the first actor. */
function authSequences(stored: string, levels: string): object[] {
  if (stored !== '' && !stored.includes('=')) return [{ account: pair(levels, '@')[0], sequence: stored }]
  return list(stored).map((entry) => {
    const [account, sequence] = pair(entry, '=')
    return { account, sequence }
  })
}

function notificationsOf(stored: string, notified: string[], details: Record<string, object> | null): object[] {
  return list(stored).map((entry, place) => {
    const [ordinal, recv_sequence] = pair(entry, '=')
    const [receiver, action_ordinal] = [notified[place], Number(ordinal)]
    const plain = recv_sequence ? { receiver, recv_sequence, action_ordinal } : { receiver, action_ordinal }
    const more = details?.[ordinal]
    return more ? inJsonbOrder({ ...plain, ...more }) : plain
  })
}

const inJsonbOrder = (object: object): object =>
  Object.fromEntries(Object.entries(object).sort(([a], [b]) => a.length - b.length || (a < b ? -1 : 1)))

const TABLE_DELTAS = packing(
  [
    'contract',
    '"table"',
    'scope',
    'row_key',
    'to_json(primary_key)',
    orNull('payer'),
    'data',
    orNull(`encode(raw, 'hex')`),
    'to_json(decode_error)',
    'block_num',
    'present',
  ],
  (chain, [contract, table, scope, row_key, primaryKey, payer, data, raw, decodeError, block, present]) => ({
    chain,
    contract,
    table,
    scope,
    row_key,
    primary_key: JSON.parse(primaryKey),
    payer: payer === NULL ? null : payer,
    data: JSON.parse(data),
    raw: bytes(raw),
    decode_error: json(decodeError),
    block_num: Number(block),
    present: present === 't',
  }),
)

/** Over internal.actions and public.table_deltas. */
export const PACKINGS: { [Part in keyof BlockContent]: Packing<BlockContent[Part][number]> } = {
  actions: ACTIONS,
  table_deltas: TABLE_DELTAS,
}

/** It keeps only the strings. Each read of a part makes its rows anew. */
export class PackedBlock implements BlockContent {
  constructor(
    private readonly chain: string,
    private readonly packedActions: string | undefined,
    private readonly packedDeltas: string | undefined,
  ) {}

  get actions(): BlockContent['actions'] {
    return ACTIONS.unpack(this.chain, this.packedActions)
  }

  get table_deltas(): BlockContent['table_deltas'] {
    return TABLE_DELTAS.unpack(this.chain, this.packedDeltas)
  }
}
