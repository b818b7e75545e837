import { expect, test } from 'vitest'
import { writeFiles } from '../../support/cli.js'
import { post } from '../../support/clients.js'
import { services } from '../../support/health.js'
import { startApiOn } from '../../support/in-process.js'
import { devRig } from '../../support/rig.js'
import { until } from '../../support/waiting.js'

const HIDING = { HIDE_INTERNALS: 'true', ADMIN_SECRET: 'sésame', HASURA_GRAPHQL_UNAUTHORIZED_ROLE: 'public' }
const ADMIN = { 'x-hasura-admin-secret': Buffer.from('sésame').toString('latin1') }
const textOf = async (url, headers = {}) => (await fetch(url, { headers })).text()

test('HIDE_INTERNALS keeps addresses, paths and causes for the admin', async (context) => {
  const { cwd, cli, node, query } = await devRig(context, { blocks: 5 })
  writeFiles(cwd, { 'private/ledger.mjs': "export function onBlock() { throw new Error('the vault is shut') }" })
  const origin = await cli('start', { ...HIDING, PLUGINS: './private/ledger.mjs' }).url
  await until(async () => (await services(origin)).Consumers?.status === 'Warning')
  const pages = async (headers?) =>
    (
      await Promise.all(['/v2/health', '/metrics', '/console/status'].map((path) => textOf(origin + path, headers)))
    ).join()
  const [anonymous, admin] = [await pages({ 'x-hasura-admin-secret': 'wrong' }), await pages(ADMIN)]
  for (const internal of [node.shipUrl, node.rpcUrl, 'ledger.mjs', 'the vault is shut']) {
    expect(anonymous).not.toContain(internal)
    expect(admin).toContain(internal)
  }
  expect((await cli('health', { ...HIDING, PORT: new URL(origin).port }).exited).stdout).toContain('the vault is shut')

  expect(await query('SELECT rpc_endpoint FROM chains')).toEqual([{ rpc_endpoint: node.rpcUrl }])
  const asked = '{ chains { rpc_endpoint } guessed: chains(where: {rpc_endpoint: {_like: "http%"}}) { chain_name } }'
  expect(await post(origin, { query: asked })).toEqual({ data: { chains: [{ rpc_endpoint: '' }], guessed: [] } })
})

test('with HIDE_INTERNALS, no route tells why Postgres cannot be used', async (context) => {
  const { url, query } = await devRig(context, { blocks: 5 })
  const { origin } = await startApiOn(url, HIDING)
  await query('ALTER VIEW sync_status RENAME TO elsewhere')
  expect(await textOf(`${origin}/readyz`, ADMIN)).toContain('does not exist')
  expect((await fetch(`${origin}/readyz`)).status).toBe(503)
  for (const path of ['/readyz', '/v2/health', '/console/status', '/v2/history/get_actions'])
    expect(await textOf(origin + path), path).not.toMatch(/does not exist|sync_status/)
})
