import { FENCE } from '../../sql/statement.js'
import { required, type Term } from '../terms.js'
import { inPartition, type Key, type Path, type Scan, unorderedPath } from './path.js'

/** Ids are spread evenly, so this is also the share of all transactions beyond which a scan costs less. */
const WIDEST_RANGE = 1 / 16
/** It sorts after every hex digit. */
const PAST_HEX = 'g'
const ID_LENGTH = 64

/** For each `_like` of which an id must meet one: the lowest id that can, and a text above them all. */
function rangesOfPatterns(terms: Term[]): Key[] | undefined {
  const [starts] = required(terms, ({ name, operator, value }) => {
    const start = name === 'transaction_id' && operator === '_like' && /^[0-9a-f]+/i.exec(String(value))?.[0]
    return start ? [[start.toLowerCase()]] : []
  })
  return starts?.map((start) => [start, `${start}${PAST_HEX}`])
}

/** The same for comparisons, if they leave few ids. */
function rangesOfBounds(terms: Term[]): Key[] | undefined {
  const bound = (operators: RegExp): string | undefined =>
    terms
      .flatMap((term) =>
        term.kind === 'test' && term.name === 'transaction_id' && operators.test(term.operator)
          ? String(term.value).toLowerCase()
          : [],
      )
      .find((value) => /^[0-9a-f]+$/.test(value))
  const [from = '0', to = 'f'.repeat(ID_LENGTH)] = [bound(/^_gte?$/), bound(/^_lte?$/)]
  const placeOf = (id: string): number => Number.parseInt(id.slice(0, 8).padEnd(8, '0'), 16) / 2 ** 32
  return placeOf(to) - placeOf(from) <= WIDEST_RANGE ? [[from, to.padEnd(ID_LENGTH, '0') + PAST_HEX]] : undefined
}

/** The transactions whose id lies in a range. */
export function idRangePaths(terms: Term[]): Path[] {
  const keys = rangesOfPatterns(terms) ?? rangesOfBounds(terms)
  if (!keys) return []

  function select(scan: Scan, [from, to]: string[], list: string): string {
    const row = scan.statement.alias()
    return `SELECT ${list} FROM public.transactions ${row}
      WHERE ${inPartition(scan, row)} AND ${row}.transaction_id >= ${from} AND ${row}.transaction_id < ${to}
      ORDER BY ${row}.transaction_id ${FENCE}`
  }

  return [unorderedPath(['text', 'text'], keys, select)]
}
