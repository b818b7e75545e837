import { Ranges } from '../../runtime/ranges.js'
import { locate, type Place, type RisingColumn, SEQUENCE, TIME } from './landmarks.js'
import type { ChainLayout } from './layout.js'
import type { Reader } from './reader.js'
import { locateReceived } from './received.js'
import { equalTo, pinned, type Term, type Test, test } from './terms.js'

const ALL = Ranges.span(0)
/** A longer `_in` is only tested, and not looked up. */
const MOST_LOCATED = 2000
/** Each branch of an `_or` costs look-ups of its own. */
const FEW_BRANCHES = 16

/** The blocks of a chain outside which no row meets the terms. */
export async function blocksAllowed(reader: Reader, chain: ChainLayout, terms: Term[]): Promise<Ranges> {
  let blocks = ALL
  for (const term of terms) {
    // A look-up need not go where the terms before it do not.
    const partitions = chain.partitions.filter(({ first, last }) => !blocks.within(first, last).isEmpty)
    if (partitions.length === 0) return Ranges.NONE
    blocks = blocks.intersect(await allowedBy(reader, { ...chain, partitions }, term))
  }
  return blocks
}

async function allowedBy(reader: Reader, chain: ChainLayout, term: Term): Promise<Ranges> {
  if (term.kind === 'related') return blocksAllowed(reader, chain, term.terms)
  if (term.kind === 'choice') {
    if (!term.branches.every(({ terms }) => mayBound(terms))) return ALL
    const lists = term.branches.length > FEW_BRANCHES ? listsIn(term) : []
    if (lists.length > 0) return blocksAllowed(reader, chain, lists)
    const each: Ranges[] = []
    for (const { terms } of term.branches) each.push(await blocksAllowed(reader, chain, terms))
    return Ranges.union(each)
  }
  const values = operandsOf(term)
  if (!values) return ALL
  const { name, operator } = term
  const lookUp = async (column: RisingColumn): Promise<Ranges> =>
    values.length > MOST_LOCATED ? ALL : compared(operator, await locate(reader, chain, column, values))
  if (term.receiver !== undefined) return blocksReceived(reader, chain, term, values)
  if (name === 'timestamp') return lookUp(TIME)
  if (name === 'global_sequence') return lookUp(SEQUENCE)
  // A child runs after its parent, in the same block. An action with no parent has 0.
  if (name === 'parent')
    return operator.startsWith('_l') || values.some((one) => !(Number(one) > 0)) ? ALL : lookUp(SEQUENCE)
  if (name === 'block_num') return blocksNumbered(operator, values as number[])
  if (name === 'irreversible') return operator === '_eq' && !term.value ? Ranges.span(chain.irreversible + 1) : ALL
  // A block's id begins with its number.
  const numbers = values.map((id) => Number(`0x${String(id).slice(0, 8)}`) + Number(name === 'previous'))
  return equalTo(term) ? Ranges.ofBlocks(numbers.filter(Number.isInteger)) : ALL
}

/** For a list, all from its least value to its greatest. */
async function blocksReceived(reader: Reader, chain: ChainLayout, term: Test, values: unknown[]): Promise<Ranges> {
  if (values.length === 0 || !values.every((value) => /^\d{1,15}$/.test(String(value)))) return ALL
  const { operator, receiver = '' } = term
  const sequences = values.map((value) => Number(value) + stepOf(operator)).sort((a, b) => a - b)
  const end = (side: keyof Place, at: number): Promise<number | undefined> =>
    locateReceived(reader, chain, receiver, sequences.at(at) as number, side)
  const first = operator.startsWith('_l') ? 0 : await end('first', 0)
  if (first === undefined) return Ranges.NONE
  return operator.startsWith('_g') ? Ranges.span(first) : Ranges.span(first, (await end('last', -1)) ?? -1)
}

/** From the operand of a comparison of whole numbers to the nearest value that meets it. */
const stepOf = (operator: string): number => ({ _lt: -1, _gt: 1 })[operator] ?? 0

const BOUNDING = ['timestamp', 'global_sequence', 'parent', 'block_num', 'irreversible', 'block_id', 'previous']

/** For each column that every branch of an `_or` pins, one `_in` of all their values. */
const listsIn = (choice: Term): Test[] =>
  BOUNDING.filter((name) => name !== 'irreversible').flatMap((name) => {
    const values = pinned([choice], name)
    return values ? test(name, '_in', values) : []
  })

function operandsOf(test: Test): unknown[] | undefined {
  if (!BOUNDING.includes(test.name) && test.receiver === undefined) return undefined
  return /^_[lg]te?$/.test(test.operator) ? [test.value] : equalTo(test)
}

/** Whether the terms say anything of where the rows lie. */
export const mayBound = (terms: Term[]): boolean =>
  terms.some((term) => {
    if (term.kind === 'test') return operandsOf(term) !== undefined
    return term.kind === 'related' ? mayBound(term.terms) : term.branches.every(({ terms }) => mayBound(terms))
  })

function blocksNumbered(operator: string, numbers: number[]): Ranges {
  const step = stepOf(operator)
  return compared(
    operator,
    numbers.map((number) => ({ first: number + step, last: number + step })),
  )
}

const compared = (operator: string, places: Place[]): Ranges =>
  Ranges.of(
    places.map(({ first, last }) => ({
      first: operator.startsWith('_l') ? 0 : first,
      last: operator.startsWith('_g') ? Number.POSITIVE_INFINITY : last,
    })),
  )
