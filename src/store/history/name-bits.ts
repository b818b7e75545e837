import { hash } from 'node:crypto'

/** Set in a row of the account index if the account ran one of its actions, or was notified of one. */
export const RECEIVED_BIT = 1 << 31

const MOST_REMEMBERED = 50_000
let remembered = new Map<string, Map<string, number>>()
let count = 0

/**
 * Three of 31 bits for an action's name, as `internal.name_bits` gives them. A row of the account index has those of
 * all its actions, so a row that lacks one of a name's bits has no action of that name.
 */
export function nameBits(contract: string, action: string): number {
  const known = remembered.get(contract)?.get(action)
  if (known !== undefined) return known
  if (++count > MOST_REMEMBERED) [remembered, count] = [new Map(), 0]
  const digest = hash('sha256', `${contract} ${action}`, 'buffer')
  const bits = [...digest.subarray(0, 3)].reduce((all, byte) => all | (1 << (byte % 31)), 0)
  remembered.set(contract, (remembered.get(contract) ?? new Map<string, number>()).set(action, bits))
  return bits
}
