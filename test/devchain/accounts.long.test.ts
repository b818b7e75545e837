import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { APIClient, PrivateKey } from '@wharfkit/antelope'
import { HyperionAPIClient } from '@wharfkit/hyperion'
import { expect, test, vi } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { answerRpc } from '../../src/devchain/dev-rpc.js'
import { keyAuthority } from '../../src/devchain/permissions.js'
import { STATE_ROUTES } from '../../src/hyperion/state/routes.js'
import { scratchFolder, startCli } from '../support/cli.js'
import { hyperionClient } from '../support/hyperion.js'
import { testDatabase } from '../support/postgres/databases.js'
import { SOON } from '../support/waiting.js'

test('a key look-up follows a rotation, and the fork that drops it', () => {
  const chain = new DevChain({ governed: true })
  const key = PrivateKey.generate('K1').toPublic()
  const found = () =>
    answerRpc(chain, '/v1/chain/get_accounts_by_authorizers', JSON.stringify({ keys: [key.toLegacyString()] })).body
  const values = ['bob', 'active', 'owner', keyAuthority(String(key))]
  chain.push(chain.transaction([{ contract: 'eosio', action: 'updateauth', actor: 'bob', values }]))
  chain.fork(0)
  expect(found().accounts).toEqual([
    { account_name: 'bob', permission_name: 'active', authorizing_key: key.toLegacyString(), weight: 1, threshold: 1 },
  ])
  chain.fork(1)
  expect(found().accounts).toEqual([])
})

test('a chain that was kept without governance keeps its blocks, and gets it once, in a final block', () => {
  const file = join(scratchFolder(), 'chain.jsonl')
  const old = new DevChain({ file, traffic: 2 })
  for (let block = 0; block < 5; block++) old.produce()
  for (const _ of ['upgraded', 'restarted']) {
    const chain = new DevChain({ file, governed: true })
    expect(chain.block(7)).toMatchObject({ id: old.head.id, transactions: old.head.transactions })
    expect([chain.head.num, chain.irreversible]).toEqual([8, 8])
    const asked = JSON.parse(readFileSync(file, 'utf8').trim().split('\n').at(-1)).transactions
    expect(chain.head.transactions).toHaveLength(asked.length)
  }
})

test("under `dev`, every route of state has something to give for its description's examples", async () => {
  const dev = startCli(['dev'], { cwd: scratchFolder(), env: { PG_DATABASE_URL: (await testDatabase()).url } })
  const origin = await dev.url
  const client = hyperionClient(() => origin)
  const { v2 } = new HyperionAPIClient(new APIClient({ url: origin }))
  await vi.waitFor(async () => expect((await v2.state.get_proposals()).proposals).toHaveLength(2), SOON)
  for (const { path, parameters } of STATE_ROUTES) {
    const examples = Object.entries(parameters).flatMap(([name, { example }]) => (example ? [[name, example]] : []))
    await vi.waitFor(async () => {
      const { status, body } = await client.get(path, examples)
      expect([path, status, Object.values(body).filter((value) => value?.length === 0 && value !== '')]).toEqual([
        path,
        200,
        [],
      ])
    }, SOON)
  }
  const { account, links } = await v2.state.get_account('alice')
  expect(links.map(({ permission, code }) => `${permission} ${code}`)).toEqual(['trade guestbook'])
  const [{ key }] = account.getPermission('trade').required_auth.keys
  expect((await v2.state.get_key_accounts(key)).account_names.map(String)).toEqual(['alice'])
  expect(String((await v2.history.get_creator('alice')).creator)).toBe('eosio')
  expect(dev.output()).not.toMatch(/"level":[45]0|WARN|ERROR/)
})
