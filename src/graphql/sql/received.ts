// An account receives a trace when it runs an action or is notified of one, and never both for one action. `row` is
// the alias of an action, and `account` the SQL of a name.

export const isReceivedBy = (row: string, account: string): string =>
  `(${row}.receiver = ${account} OR ${account} = ANY (${row}.notified))`

/** The account's count of the traces that it has received, up to this one. Null if that is not stored. */
export const recvSequenceOf = (row: string, account: string): string => `(
  CASE WHEN ${row}.receiver = ${account} THEN ${row}.receipt
    ELSE ${row}.notifications -> (array_position(${row}.notified, ${account}) - 1)
  END ->> 'recv_sequence')::bigint`

/** The same, but it fails if that is not stored. To leave the action out would hide it. */
export const knownRecvSequenceOf = (row: string, account: string): string =>
  `coalesce(${recvSequenceOf(row, account)}, internal.unknown_recv_sequence(${row}.chain, ${row}.block_num))`
