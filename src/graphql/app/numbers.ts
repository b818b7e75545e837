// A bigint or numeric column is a String, so that no client rounds it. A request for tables of `app` may still give
// a number where a String is expected.
import { type DocumentNode, Kind, type SelectionSetNode } from 'graphql'
import { Refusal } from '../../runtime/refusal.js'
import { APP_PREFIX } from './names.js'

const EXACT_DIGITS = 15

const selectsApp = ({ selections }: SelectionSetNode): boolean =>
  selections.some((node) =>
    node.kind === Kind.INLINE_FRAGMENT
      ? selectsApp(node.selectionSet)
      : node.kind === Kind.FIELD && node.selectionSet && node.name.value.startsWith(APP_PREFIX),
  )

export const takesNumbersAsStrings = ({ definitions }: DocumentNode): boolean =>
  definitions.some((one) => 'selectionSet' in one && selectsApp(one.selectionSet))

/** A number among the variables has been through JSON.parse, which may have rounded it. */
export function numberAsString(value: number): string {
  const isExact = Number.isInteger(value)
    ? Number.isSafeInteger(value)
    : Number(value.toPrecision(EXACT_DIGITS)) === value
  if (isExact) return String(value)
  throw new Refusal('validation-failed', `a number near ${value} has too many digits for JSON: give it as a string`)
}
