import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { PostgresServer } from '../../src/postgres/embedded/postgres-server.js'
import { nodeEnv, projectFor, runCli, scratchFolder, startCli } from '../support/cli.js'
import { socketClient, watch } from '../support/clients.js'
import { testDatabase } from '../support/postgres/databases.js'
import { SOON } from '../support/waiting.js'

describe('with nothing installed', () => {
  test('dev serves moving data from an embedded Postgres, after Ctrl-C and after a kill too', async () => {
    const cwd = scratchFolder()
    const postgres = new PostgresServer(join(cwd, '.data'))
    onTestFinished(() => postgres.stop())
    let reached = 2
    for (const signal of ['SIGKILL', 'SIGINT', 'SIGTERM']) {
      const dev = startCli(['dev'], { cwd })
      const seen = watch(
        socketClient(await dev.url),
        'subscription { blocks(order_by: {block_num: desc}, limit: 1) { block_num } }',
      )
      await expect.poll(() => seen.last()?.blocks[0]?.block_num ?? 0, SOON).toBeGreaterThan(reached)
      reached = seen.last().blocks[0].block_num
      expect(dev.output()).toContain('simulated')
      const { code } = await dev.stop(signal)
      if (signal !== 'SIGKILL') expect([code, postgres.pid]).toEqual([0, undefined])
    }
  })

  test('a name that the chain does not know is a warning, with the one that was likely meant', async () => {
    const node = await startDevNode(new DevChain())
    onTestFinished(node.close)
    const cwd = projectFor(`app_name: slips
whitelist:
  - { chain: l1, contract: nobody, actions: ['*'] }
  - { chain: l1, contract: eosio.token, tables: [acounts], actions: [isue, { action: transfer, where: [{ too: bob }] }] }`)
    const { code, stderr } = await runCli(['apply'], {
      cwd,
      env: { ...nodeEnv(node), PG_DATABASE_URL: (await testDatabase()).url },
    })
    expect([
      code,
      ...stderr
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line).msg),
    ]).toEqual([
      0,
      'the account nobody does not exist on this chain yet',
      'the ABI of eosio.token has no action isue: did you mean issue?',
      'the ABI of eosio.token has no table acounts: did you mean accounts?',
      'the action transfer of eosio.token has no field too: did you mean to?',
    ])
  })

  test.for([
    ['shipgraph', 'npm run shipgraph -- dev'],
    ['npx', 'npx shipgraph dev'],
    ['', 'shipgraph dev'],
  ])('init, run by the npm script "%s", goes on with `%s`', async ([npm_lifecycle_event, command]) => {
    expect((await runCli(['init'], { env: { npm_lifecycle_event } })).stdout).toContain(`next: ${command};`)
  })

  test('init writes files that index as they are', async () => {
    const node = await startDevNode(new DevChain())
    onTestFinished(node.close)
    const [cwd, { url, query }] = [scratchFolder(), await testDatabase()]
    expect(await runCli(['init', 'eosio.token'], { cwd, env: nodeEnv(node) })).toMatchObject({ code: 0 })
    expect(await runCli(['index', '--from', 1, '--to', 2], { cwd, env: { PG_DATABASE_URL: url } })).toMatchObject({
      code: 0,
    })
    expect(await query('SELECT DISTINCT primary_key FROM table_rows')).toEqual([{ primary_key: 'EOS' }])
    expect(existsSync(join(cwd, 'compose.yml'))).toBe(true)
    expect(readFileSync(join(cwd, '.gitignore'), 'utf8')).toContain('.env')
    const again = await runCli(['init', 'eosio.token'], { cwd })
    expect([again.code, again.stdout.includes('wrote')]).toEqual([0, false])
  })
})
