// The rule that each case is held to, and the table of results.

import { PAGE } from './cases/terms.mjs'

/** The larger database may take three times the buffers of the smaller, or the floor if that is more. */
const [MOST_GROWTH, FLOOR, MOST_BUFFERS] = [3, 500, 10_000]
const WIDTH = 9

const figure = (value) => (value === undefined ? '' : Math.round(value).toLocaleString('en'))
const line = (columns, rest) => console.log(`${columns.map((column) => column.padStart(WIDTH)).join('')}  ${rest}`)

/** Why the case is a miss, if it is one. */
export function verdictOf({ mustScan, mostBuffers = MOST_BUFFERS }, [small, large], { buffersARow = 0 }) {
  if (small.failure) return `on the small database, ${small.failure}`
  if (large.failure) return `on the large database, ${large.failure}`
  if (mustScan) return undefined
  if (Math.max(small.buffers, large.buffers) > mostBuffers) return `over ${figure(mostBuffers)} buffers`
  const furtherRows = large.unit || small.answer > PAGE ? 0 : Math.min(PAGE, Math.max(0, large.answer - small.answer))
  const floor = FLOOR + buffersARow * furtherRows
  return large.buffers > Math.max(floor, MOST_GROWTH * small.buffers) ? 'it grows with the history' : undefined
}

export function printHeading(small, large) {
  console.log(`Small: ${small.description}. Large: ${large.description}.`)
  console.log('Buffers read, with planning. The column after each figure is the part that planning took.\n')
  line(['small', 'planning', 'large', 'planning', 'times'], 'case')
}

export function printResult({ name, mustScan }, [small, large], verdict, showsStatements) {
  const times = small.buffers > 0 && large.buffers >= 0 ? (large.buffers / small.buffers).toFixed(1) : ''
  const notes = [large.unit && ` (${large.unit})`, mustScan && ' (not judged)', verdict && `  MISS: ${verdict}`]
  const figures = [small.buffers, small.planning, large.buffers, large.planning].map(figure)
  line([...figures, times], name + notes.filter(Boolean).join(''))
  if (!showsStatements) return
  for (const { buffers, calls, query } of large.statements ?? [])
    line(['', '', figure(buffers), `${calls}×`, ''], `  ${query.replace(/\s+/g, ' ').slice(0, 1500)}`)
}

export function printTotals(cases, verdicts) {
  const judged = cases.filter(({ mustScan }) => !mustScan).length
  console.log(`\n${judged} cases were judged, with ${verdicts.filter(Boolean).length} misses.`)
}
