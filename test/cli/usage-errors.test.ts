import { expect, test } from 'vitest'
import { runCli, scratchFolder } from '../support/cli.js'

test.each([
  [['import-chaingraph', 'host=db password=hunter2'], '', 'must be a URL'],
  [['config'], 'SHIP_WS_ULR=ws://a', '.env:1: SHIP_WS_ULR is not a setting: did you mean SHIP_WS_URL?'],
  [['config'], 'RPC_URL=ftp://user:hunter2@a', 'RPC_URL (from .env:1) must be a URL'],
  [['index', '--to', 'x'], '', '--to'],
  [['start'], '', 'SHIP_WS_URL is not set'],
])('%o with %o exits 2 with one line', async (args, env, message) => {
  const { code, stderr } = await runCli(args, { cwd: scratchFolder({ '.env': env }) })
  expect([code, stderr.trim().split('\n')]).toEqual([2, [expect.stringContaining(message)]])
  expect(stderr).not.toContain('hunter2')
})
