import { expect, onTestFinished, test } from 'vitest'
import { DEV_CHAIN_ID, DevChain } from '../../src/devchain/dev-chain.js'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { ask } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { testDatabase } from '../support/postgres/databases.js'
import { AT_ONCE } from '../support/waiting.js'

const ADD_CHAIN = `
  WITH chain AS (INSERT INTO chains VALUES ($1, $2))
  INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data)
  VALUES ($1, 'c', 't', 's', 1, '1', '0')`

const rowsOf = async ({ origin }) => (await ask(origin, '{ table_rows { chain } }')).table_rows

test('a server with no node shows the simulated chain, until a real chain is stored', async () => {
  const { url, query } = await testDatabase()
  await query(ADD_CHAIN, ['dev', DEV_CHAIN_ID])
  const server = await startApiOn(url)
  expect(await rowsOf(server)).toEqual([{ chain: 'dev' }])
  await query(ADD_CHAIN, ['wax', 'a'])
  await expect.poll(() => rowsOf(server), AT_ONCE).toEqual([{ chain: 'wax' }])
})

test('a server with a node leaves the simulated chain out, though no other is stored', async () => {
  const { url, query } = await testDatabase()
  await query(ADD_CHAIN, ['dev', DEV_CHAIN_ID])
  const { shipUrl, rpcUrl, close } = await startDevNode(new DevChain({ seed: 1 }))
  onTestFinished(close)
  for (const env of [{ SHIP_WS_URL: shipUrl }, { SHIP_WS_URL_BACKUP: shipUrl }, { RPC_URL: rpcUrl }])
    expect(await rowsOf(await startApiOn(url, env))).toEqual([])
})
