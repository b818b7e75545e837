import { Refusal } from '../runtime/refusal.js'

const MOST_UNITS = 400_000
/** An object is checked against every field of its type, and a condition becomes SQL. */
const UNITS_AN_OBJECT = 10
const CHARACTERS_A_UNIT = 64

/**
 * Bounds the work on one request's values. A variable or a fragment counts at each use, so a short request can be a
 * large one.
 */
export class QueryBudget {
  private left = MOST_UNITS

  spend(value: unknown): void {
    const isObject = typeof value === 'object' && value !== null
    this.left -= isObject ? UNITS_AN_OBJECT : 1 + (typeof value === 'string' ? value.length / CHARACTERS_A_UNIT : 0)
    if (this.left < 0)
      throw new Refusal('size-limit-exceeded', 'the arguments are too large, counting each use of a variable')
    if (!isObject) return
    for (const inner of Object.values(value)) this.spend(inner)
    if (!Array.isArray(value)) this.spend(Object.keys(value).join(''))
  }
}
