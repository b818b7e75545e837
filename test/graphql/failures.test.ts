import { pino } from 'pino'
import { expect, test } from 'vitest'
import { toRefusal } from '../../src/graphql/failures.js'

test('a query that its client cancels is not logged as a fault of the server', () => {
  const lines: string[] = []
  const log = pino({}, { write: (line) => void lines.push(line) })
  expect(toRefusal(AbortSignal.abort().reason, log).code).toBe('unavailable')
  expect(lines).toEqual([])
})
