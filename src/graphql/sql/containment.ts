import { TYPES } from '../model/column-types.js'
import type { Member } from '../model/model.js'

const MOST_VALUES = 100

/**
 * JSON values, of which `data` contains one wherever a typed field equals one of the given values. The GIN index can
 * look those up. `members` lead from `data` to the field. Undefined if the field is not stored as it is compared.
 */
export function containments([, ...members]: Member[], values: unknown[]): unknown[] | undefined {
  const field = members.at(-1)
  if (field?.kind !== 'column' || !field.keys || values.length > MOST_VALUES) return undefined
  const isText = field.type === TYPES.text || field.type === TYPES.label
  const stored = values.map((value) => (isText ? asText(value) : field.type.sql === 'numeric' ? asNumber(value) : []))
  if (stored.some((forms) => forms.length === 0)) return undefined
  const { keys } = field
  return stored.flat().map((value) => keys.reduceRight((inner, key) => Object.fromEntries([[key, inner]]), value))
}

/** jsonb takes no NUL and no half of a surrogate pair. */
const asText = (value: unknown): unknown[] => (typeof value === 'string' && !/[\0\p{Cs}]/u.test(value) ? [value] : [])

/** An integer is stored as a number or as a string, by the width that its ABI gave it at the time. */
function asNumber(value: unknown): unknown[] {
  if (!/^(0|-?[1-9]\d{0,39})$/.test(String(value))) return []
  return Number.isSafeInteger(Number(value)) ? [String(value), Number(value)] : [String(value)]
}
