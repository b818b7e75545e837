import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { pino } from 'pino'
import { describe, expect, onTestFinished, test } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { readScenario } from '../../src/devchain/scenario.js'
import { runScenario } from '../../src/devchain/scenario-run.js'
import { follow } from '../feed/following.js'
import { runCli, scratchFolder, startCli } from '../support/cli.js'
import { testDatabase } from '../support/postgres/databases.js'
import { SOON } from '../support/waiting.js'

const read = (text) => readScenario(join(scratchFolder({ 'play.txt': text }), 'play.txt'))

async function play(text, chain = new DevChain()) {
  const stage = { chain, log: pino({ level: 'silent' }), blockMs: 1, indexed: async () => {} }
  await runScenario(stage, read(text), new AbortController().signal)
  const rows = [...chain.ledger.state.rows.values()].filter(
    ({ table, values }) => table === 'accounts' && !/EOS/.test(values[0]),
  )
  return rows.map(({ scope, values }) => `${scope} ${values}`).sort()
}

describe('a scenario', () => {
  test('shows a subscriber a deposit, its undo and the deposit that stands, and then the chain goes on', async () => {
    const cwd = scratchFolder({ 'play.txt': readFileSync('examples/scenarios/lost-deposit.txt') })
    const { url, query, database } = await testDatabase()
    // The lost deposit stands for only a second, so the fork is held back until the subscriber has seen it.
    await query(`CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql
      AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
      CREATE TRIGGER hold BEFORE INSERT ON internal.forks EXECUTE FUNCTION hold()`)
    const gate = await database.pool.connect()
    onTestFinished(() => gate.release(true))
    await gate.query('SELECT pg_advisory_lock(1)')
    const origin = await startCli(['dev', '--scenario', 'play.txt'], { cwd, env: { PG_DATABASE_URL: url } }).url
    const client = follow(origin, 'from_block: 1, actions: {action: {_eq: "transfer"}}')
    const story = () =>
      client
        .events()
        .flatMap(({ type, actions }) => (type === 'undo' ? type : actions.map(({ data }) => data.quantity)))
    await expect.poll(story, SOON).toEqual(['40.00 GOLD'])
    await gate.query('SELECT pg_advisory_unlock(1)')
    await expect.poll(story, SOON).toEqual(['40.00 GOLD', 'undo', '2.50 GOLD'])
    const ticking = follow(origin)
    await expect.poll(() => ticking.events().length, SOON).toBeGreaterThan(0)
  })

  test('takes ids for accounts, quoted names, comments and Windows line ends', async () => {
    const lines = [
      'KEY_CREATE K1 zed store # a comment',
      '',
      'VOUCHER_CREATE - PTS "Loyalty # points" 0',
      'VOUCHER_MINT - PTS 7',
      'VOUCHER_MINT - PTS 10 K1',
      'VOUCHER_TRANSFER - PTS 4 bob K1',
      'PAUSE 0.002',
      'NEED -',
    ]
    expect(await play(lines.join('\r\n'))).toEqual(['bob 4 PTS', 'eosio 7 PTS', 'zed 6 PTS'])
  })

  test('drops exactly the last blocks, one for each WAIT', async () => {
    const mints = ['alice', 'bob', 'carol'].map((to) => `VOUCHER_MINT - A 1 ${to}\nWAIT -\n`).join('')
    expect(await play(`VOUCHER_CREATE - A a 1\n${mints}FORK 2`)).toEqual(['alice 1.0 A'])
    expect(await play(`VOUCHER_CREATE - A a 1\n${mints}FORK 1\nFORK 2`)).toEqual(['alice 1.0 A'])
    expect(await play(`VOUCHER_CREATE - A a 1\n${mints}FORK 12`)).toEqual([])
  })

  test('goes on past a failure at WAIT, and stops at NEED', async () => {
    const start =
      'VOUCHER_CREATE ok A a 0\nVOUCHER_TRANSFER bad A 1 bob alice\nWAIT bad\nNEED ok\nVOUCHER_MINT - A 1 bob\n'
    expect(await play(start)).toEqual(['bob 1 A'])
    for (const id of ['bad', '-'])
      await expect(play(`${start}NEED ${id}`)).rejects.toThrow(
        /play.txt:6: the scenario stops, since .*play.txt:2 failed: overdrawn/,
      )
  })

  test.each([
    ['KEY_CRAETE - zed', 'did you mean KEY_CREATE?'],
    ['KEY_CREATE -', 'write it as KEY_CREATE id name [store]'],
    ['KEY_CREATE - Zed', 'Zed is not an account name'],
    ['KEY_CREATE a zed', 'the id a is taken'],
    ['VOUCHER_CREATE - gold Gold 2', 'gold is not a symbol'],
    ['VOUCHER_CREATE - B b 18', 'decimals must be from 0 to 17'],
    ['VOUCHER_MINT - B 1', 'no earlier line creates B'],
    ['VOUCHER_MINT - A 0.001', 'at most 2 decimals'],
    ['VOUCHER_MINT - A -1', 'not a positive amount'],
    [`VOUCHER_MINT - A ${'9'.repeat(17)}`, 'more than there can be of A'],
    ['NEED b', 'no earlier line has the id b'],
    ['FORK 13', 'the depth must be from 1 to 12'],
    ['PAUSE long', 'the seconds must be'],
  ])('%s is a mistake', (line, message) => {
    const reading = () => read(`# first\nVOUCHER_CREATE a A a 2\n${line}`)
    expect(reading).toThrow(/play.txt:3: /)
    expect(reading).toThrow(message)
  })

  test('with a mistake starts nothing, and with a failed NEED exits 1', async () => {
    const cwd = scratchFolder({ 'slip.txt': 'KEY_CREATE - zed\nFORK', 'fails.txt': 'KEY_CREATE - alice\nNEED -' })
    const { url, query } = await testDatabase()
    const run = (file) => runCli(['dev', '--scenario', file], { cwd, env: { PG_DATABASE_URL: url } })
    expect(await run('slip.txt')).toMatchObject({ code: 2, stderr: 'shipgraph: slip.txt:2: write it as FORK depth\n' })
    expect(await query('SELECT FROM chains')).toEqual([])
    expect(await run('fails.txt')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('fails.txt:2: the scenario stops'),
    })
  })
})
