import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { token } from '../../src/devchain/traffic.js'
import { runCli, startCli } from '../support/cli.js'
import { serveDevChain } from '../support/served.js'
import { SOON } from '../support/waiting.js'

const pay = (from, to, memo) => token('transfer', from, from, to, '1.0000 EOS', memo)
const HOSTILE = 'a\x1b[2J\x07\r\n\x7f\x9b31m\u202e\u2028é'

describe('tail', () => {
  const served = serveDevChain({ files: { 'junk.cursor': 'junk' } })
  function tail(flags) {
    const running = startCli(['tail', ...flags.split(' ')], served.options)
    let printed = ''
    running.child.stdout.on('data', (text) => {
      printed += text
    })
    return { stop: running.stop, lines: () => printed.split('\n').slice(0, -1) }
  }
  const story = ({ lines }) =>
    lines()
      .map(JSON.parse)
      .map(({ type, data, block_num }) => data?.memo ?? `${type} ${block_num}`)

  test('filters by contract, action and account, and lets no control character through', async () => {
    const sign = { contract: 'guestbook', action: 'sign', actor: 'carol', values: ['1', 'carol', 'hello'] }
    const block = await served.block([
      pay('alice', 'bob', 'other'),
      sign,
      pay('carol', 'bob', 'sent'),
      pay('dave', 'erin', HOSTILE),
    ])
    const json = tail('--from 1 --contract eosio.token --action transfer --account carol --account erin --json')
    const plain = tail(`--from ${block} --account erin`)
    await expect.poll(() => story(json), SOON).toEqual(['thanks for signing', 'sent', HOSTILE])
    await expect
      .poll(plain.lines, SOON)
      .toEqual([expect.stringMatching(`^\\S+Z ${block} eosio.token::transfer {.*"from":"dave"`)])
    expect([...json.lines(), ...plain.lines()].join('')).toMatch(/^[ -~é]+$/)
  })

  test('--cursor-file resumes from the head at which it began, and with the undo of what it had printed', async () => {
    const flags = '--json --cursor-file tail.cursor'
    const silent = tail(flags)
    await expect.poll(() => existsSync(join(served.options.cwd, 'tail.cursor')), SOON).toBe(true)
    await silent.stop('SIGKILL')
    const kept = await served.block([pay('alice', 'bob', 'meanwhile')])
    await served.block([pay('alice', 'bob', 'lost')])
    const second = tail(flags)
    await expect.poll(() => story(second), SOON).toEqual(['meanwhile', 'lost'])
    expect(await second.stop()).toMatchObject({ code: 0 })
    await served.block([pay('alice', 'bob', 'new')], 1)
    const third = tail(`${flags} --from 1`)
    await expect.poll(() => story(third), SOON).toEqual([`undo ${kept}`, 'new'])
    expect(silent.lines()).toEqual([])
  })

  test.each([
    ['--account Alice', '"Alice" is not a name'],
    ['--cursor-file junk.cursor', '--cursor-file junk.cursor: this is not a cursor'],
    ['--cursor-file nowhere/cursor', '--cursor-file nowhere/cursor cannot be written'],
  ])('%s is a usage error', async (flags, message) => {
    const outcome = await runCli(['tail', ...flags.split(' ')], served.options)
    expect(outcome).toMatchObject({ code: 2, stdout: '', stderr: expect.stringContaining(message) })
  })
})
