import { required, type Term } from '../terms.js'
import { FENCE, inPartition, listOf, type Path, type Scan, someRowOf } from './path.js'

/** The transactions whose id begins as a `_like` says. A key is the lowest such id, and the lowest after them all. */
export function idStartPaths(terms: Term[]): Path[] {
  const [starts] = required(terms, ({ name, operator, value }) => {
    const start = name === 'transaction_id' && operator === '_like' && /^[0-9a-f]+/.exec(String(value))?.[0]
    return start ? [[start]] : []
  })
  if (!starts) return []
  const after = (start: string): string =>
    start.slice(0, -1) + String.fromCharCode(start.charCodeAt(start.length - 1) + 1)
  const [types, keys] = [['text', 'text'], starts.map((start) => [start, after(start)])]

  function select(scan: Scan, [from, to]: string[], list: string): string {
    const row = scan.statement.alias()
    return `SELECT ${list} FROM public.transactions ${row}
      WHERE ${inPartition(scan, row)} AND ${row}.transaction_id >= ${from} AND ${row}.transaction_id < ${to}
      ORDER BY ${row}.transaction_id ${FENCE}`
  }

  const path: Path = {
    kind: 'unordered',
    isPlain: true,
    types,
    keys,
    mostKeys: Number.POSITIVE_INFINITY,
    presentKeys(scan) {
      const { source, key } = listOf(scan.statement, types, keys)
      return `SELECT ARRAY[${key.join()}] FROM ${source}, ${someRowOf(scan, select(scan, key, ''))}`
    },
    entries: (scan, key) => select(scan, key, 'block_num'),
    rows: (scan, key) => select(scan, key, '*'),
  }
  return [path]
}
