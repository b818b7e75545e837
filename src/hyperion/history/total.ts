import { integer, optional, type Parameter } from '../api/parameters.js'
import { json } from '../api/schema.js'

export const USUAL_COUNT = 10_000
/** GraphQL's `limit` has 32 bits. */
const LARGEST_COUNT = 2 ** 31 - 2

/** How far to count. 0: not at all. */
export const track: Parameter<number> = optional(
  {
    description: 'How far to count `total`: a number, true for all, or false for no total.',
    schema: { type: 'string' },
    expects: 'true, false or a whole number',
    parse(given) {
      if (/^(true|false)$/i.test(given)) return given.toLowerCase() === 'true' ? LARGEST_COUNT : 0
      return integer('', { cutTo: LARGEST_COUNT }).parse(given)
    },
  },
  USUAL_COUNT,
)

export interface Total {
  value: number
  relation: 'eq' | 'gte'
}

/** The `limit` of the aggregate. One row more shows whether the count stopped early. */
export const countLimit = (most: number): number | null => (most < LARGEST_COUNT ? most + 1 : null)

export const totalOf = (count: number, most: number): Total =>
  count > most ? { value: most, relation: 'gte' } : { value: count, relation: 'eq' }

export const TOTAL = json.object(
  { value: json.integer(), relation: { ...json.string('gte if there may be more.'), enum: ['eq', 'gte'] } },
  {},
  'How many match.',
)
