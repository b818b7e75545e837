import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { runCli } from '../support/cli.js'
import { lacksShared } from '../support/outside.js'

const BENCHMARK = fileURLToPath(new URL('../../bench/growth.mjs', import.meta.url))

test.skipIf(lacksShared())('no request reads much more on ten times the history', { timeout: 1_800_000 }, async () => {
  const { code, stdout, stderr } = await runCli(['--short'], { main: BENCHMARK })
  expect(stdout.split('\n').filter((line) => line.includes('MISS'))).toEqual([])
  expect(stdout, stderr).toMatch(/\d{3} cases were judged, with 0 misses/)
  expect(code).toBe(0)
})
