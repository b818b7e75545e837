import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { expect, test } from 'vitest'
import { MAIN, runCli, scratchFolder } from '../support/cli.js'
import { devRig } from '../support/rig.js'

test.skipIf(!existsSync('/dev/full'))('output to a full disk is a failure, and to a closed pipe is none', () => {
  const run = (rest) =>
    spawnSync('bash', ['-o', 'pipefail', '-c', `"$0" "$1" config ${rest}`, process.execPath, MAIN], {
      cwd: scratchFolder(),
      encoding: 'utf8',
    })
  expect(run('> /dev/full')).toMatchObject({ status: 1, stderr: expect.stringContaining('ENOSPC') })
  expect(run('| true')).toMatchObject({ status: 0, stderr: '' })
})

test('repair alone lists its commands', async () => {
  expect(await runCli(['repair'])).toMatchObject({ code: 2, stderr: expect.stringContaining('quick-scan') })
})

test('a report that cannot be written names the flag that mends it', async (context) => {
  const rig = await devRig(context, { blocks: 3 })
  await rig.index({ to: 3 })
  expect(await rig.cli('repair quick-scan l1 --out-file mappings/app.yml/report').exited).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('give another place with --out-file'),
  })
})
