import { expect, test } from 'vitest'
import { flawedRpc, staleRpc } from '../support/node/flawed-node.js'
import { REFUSED_HOST } from '../support/node/rpc.js'
import { devRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

const rpcHealth = async (origin) =>
  (await (await fetch(`${origin}/v2/health`)).json()).health.find(({ service }) => service === 'RPC')

test('start, health and verify name http-alias when the node refuses the Host', async (context) => {
  const { node, cli, reaches } = await devRig(context)
  const RPC_URL = (await flawedRpc(context, node.rpcUrl, { answer: () => REFUSED_HOST })).url
  const told = /Disallowed HTTP HOST header in the request.*http-alias/
  const server = cli('start', { RPC_URL })
  const origin = await server.url
  await reaches(40)
  await until(async () => told.test((await rpcHealth(origin)).service_data.error))
  expect(server.output()).toMatch(told)
  expect((await cli('health', { PORT: new URL(origin).port }).exited).stdout).toMatch(told)
  const { code, stderr } = await cli('verify', { RPC_URL }).exited
  expect([code, stderr.trim().split('\n').at(-1)]).toEqual([1, expect.stringMatching(told)])
})

test('an API process leaves a stale primary, and shows a stale node that is alone', async (context) => {
  const { node, chain, cli, index } = await devRig(context)
  const primary = await staleRpc(context, chain)
  primary.freeze()
  chain.extend(30)
  await index({ to: 70 })
  const withBackup = await cli('start --only api', { RPC_URL: primary.url, RPC_URL_BACKUP: node.rpcUrl }).url
  const head = async () => (await (await fetch(`${withBackup}/v1/chain/get_info`)).json()).head_block_num
  await until(async () => (await head()) === 70)
  expect(await rpcHealth(withBackup)).toMatchObject({
    status: 'Warning',
    service_data: { active_endpoint: node.rpcUrl },
  })
  const alone = await cli('start --only api', { RPC_URL: primary.url }).url
  await until(async () => (await rpcHealth(alone)).service_data.error?.includes('behind the chain, at block 40'))
})
