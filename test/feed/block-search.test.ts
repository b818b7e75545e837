import fc from 'fast-check'
import { expect, test } from 'vitest'
import { searchAll } from '../../src/feed/block-search.js'

const LAST = 2000

/** Goes through all blocks with searches that have these matches. Gives what it found, and how far each searched. */
async function searchThrough(...matches) {
  const searched = matches.map(() => 0)
  const search = searchAll(
    matches.map((all, index) => async (_, range, count) => {
      const blocks = all.filter((block) => block >= range.first && block <= range.last).slice(0, count)
      const last = blocks[count - 1] ?? range.last
      searched[index] += last - range.first + 1
      return { blocks, last }
    }),
  )
  const found = []
  for (let first = 1; first <= LAST; ) {
    const { blocks, last } = await search(undefined, { first, last: LAST }, 4)
    found.push(...blocks)
    first = last + 1
  }
  return { found, searched }
}

const sorted = (blocks) => [...new Set(blocks)].sort((a, b) => a - b)

test('several searches together give each block of any of them once, in order', async () => {
  const blocks = fc.array(fc.integer({ min: 1, max: LAST }), { maxLength: 200, size: 'max' }).map(sorted)
  const property = fc.asyncProperty(blocks, blocks, async (some, others) => {
    expect((await searchThrough(some, others)).found).toEqual(sorted([...some, ...others]))
  })
  await fc.assert(property, { seed: 1, numRuns: 50 })
})

test('a search that rarely matches is not repeated for each step of one that often does', async () => {
  const [rare, common] = [[1500], Array.from({ length: LAST }, (_, index) => index + 1)]
  expect((await searchThrough(common, rare)).searched).toEqual([LAST, LAST])
  // The first step finds out which is which.
  expect((await searchThrough(rare, common)).searched).toEqual([2 * LAST - 16, LAST])
})
