import { describe, expect, test } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { manifestFor, nodeEnv, runCli, scratchFolder } from '../support/cli.js'
import { testDatabase } from '../support/postgres/databases.js'
import { lacksRelease, startRelease } from './released.js'

const fields = [
  { name: 'id', type: 'time_point' },
  { name: 'author', type: 'name' },
  { name: 'message', type: 'string' },
]
/** It reads an entry's id as microseconds, which `data` does not show. */
const ABI = {
  version: 'eosio::abi/1.2',
  structs: [{ name: 'entry', base: '', fields }],
  actions: [{ name: 'sign', type: 'entry' }],
  tables: [{ name: 'entries', type: 'entry' }],
}
const MAPPING = {
  chain: 'l1',
  contract: 'guestbook',
  abi_overrides: [{ first_block: 1, last_block: 1000, file: 'guestbook.abi.json' }],
}
const BYTES = '07000000000000000000000000855c34026869'
const RAWS = `SELECT encode(raw, 'hex') AS raw FROM (
  SELECT raw FROM actions UNION ALL SELECT raw FROM table_deltas UNION ALL SELECT raw FROM table_rows) stored`

describe.skipIf(lacksRelease())('a row whose bytes the release lost', () => {
  test.for([
    ['from a block', '0', 'index --from 1 --to 20 --rewrite', 3],
    ['over RPC', '10', 'verify --fix', 1],
  ])('when it read it %s gets them back', async ([, floor, remedy, rows], { onTestFinished }) => {
    const chain = new DevChain({ seed: 1 })
    chain.push(
      chain.transaction([{ contract: 'guestbook', action: 'sign', actor: 'alice', values: ['7', 'alice', 'hi'] }]),
    )
    while (chain.head.num < 40) chain.produce()
    const [node, { url, query }] = await Promise.all([startDevNode(chain), testDatabase({ migrated: false })])
    onTestFinished(node.close)
    const options = {
      cwd: scratchFolder({
        'mappings/app.yml': manifestFor(['guestbook']),
        'mappings/guestbook.yml': JSON.stringify(MAPPING),
        'mappings/guestbook.abi.json': JSON.stringify(ABI),
      }),
      env: { PG_DATABASE_URL: url, INDEX_FROM_BLOCK: floor, ...nodeEnv(node) },
    }
    expect(await startRelease(['index', '--to', 40], options).exited).toMatchObject({ code: 0 })
    expect(await query(RAWS)).toEqual(Array(rows).fill({ raw: null }))

    expect(await runCli(remedy.split(' '), options)).toMatchObject({ code: 0 })
    expect(await query(RAWS)).toEqual(Array(rows).fill({ raw: BYTES }))
  })
})
