import { createHash } from 'node:crypto'
import { expect, onTestFinished, test } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { nodeEnv, projectFor, runCli } from '../support/cli.js'
import { testDatabase } from '../support/postgres/databases.js'

const md5 = (text) => createHash('md5').update(text).digest('hex')

test('rows arrive whole from batches that share buffers, and from a block too large to hold decoded', async () => {
  const chain = new DevChain({ seed: 1 })
  const expected = []
  for (const count of [12, 12, 12, 12, 12, 90, 3, 12, 1]) {
    const block_num = chain.head.num + 1
    const actions = Array.from({ length: count }, (_, id) => {
      const message = md5(`${block_num} ${id}`).repeat(3200)
      expected.push({ block_num, id: String(id), hash: md5(message) })
      return { contract: 'guestbook', action: 'sign', actor: 'alice', values: [String(id), 'alice', message] }
    })
    chain.push(chain.transaction(actions))
    chain.produce()
  }
  const [node, { url, query }] = await Promise.all([startDevNode(chain), testDatabase()])
  onTestFinished(node.close)

  const env = { PG_DATABASE_URL: url, INDEX_FROM_BLOCK: '0', ...nodeEnv(node) }
  expect(await runCli(['index', '--to', chain.head.num], { cwd: projectFor(['guestbook']), env })).toMatchObject({
    code: 0,
  })

  const stored = (relation, order) =>
    query(`SELECT block_num, data ->> 'id' AS id, md5(data ->> 'message') AS hash FROM ${relation} ORDER BY ${order}`)
  expect(await stored('actions', 'global_sequence')).toEqual(expected)
  expect(await stored('table_deltas', 'block_num, row_key')).toEqual(expected)
  expect(await stored('table_rows', 'row_key')).toEqual([...new Map(expected.map((row) => [row.id, row])).values()])
})
