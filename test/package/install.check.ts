import { chmodSync, chownSync, cpSync, existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { parse } from 'yaml'
import { unprivilegedOwner } from '../../src/postgres/embedded/binaries.js'
import { nodeEnv, scratchFolder, writeFiles } from '../support/cli.js'
import { ask } from '../support/clients.js'
import { freePort } from '../support/network.js'
import { differences, lacksRecordings, testReplay } from '../support/node/recordings.js'
import { testDatabase } from '../support/postgres/databases.js'
import { SOON } from '../support/waiting.js'
import { checkService, PATH, run, serve } from './container.js'
import { gitUrl, npm, tarball } from './packages.js'

test.skipIf(lacksRecordings()).each([
  ['a tarball', tarball],
  ['a git URL', gitUrl],
])('installed from %s, it serves the dev chain, indexes tour, and runs as its compose file says', async (_, source) => {
  const root = scratchFolder()
  const cwd = join(root, 'home/node')
  chmodSync(root, 0o755)
  writeFiles(cwd, { 'package.json': '{}' })
  await npm(cwd, 'install', '--engine-strict', '--no-audit', await source())
  const npx = ['npx', '--no', '--', 'shipgraph']
  const options = (env) => ({ cwd, env: { PATH, HOME: root, npm_config_update_notifier: 'false', ...env } })

  const PORT = await freePort()
  const stop = serve([...npx, 'dev'], options({ PORT }))
  const balances = () => ask(`http://127.0.0.1:${PORT}`, '{ rows_eosio_token__accounts { scope } }')
  await expect
    .poll(balances, SOON)
    .toEqual({ rows_eosio_token__accounts: expect.arrayContaining([{ scope: 'alice' }]) })
  const following = `import { followEvents } from 'shipgraph/client'
    const options = { url: 'http://127.0.0.1:${PORT}', fromBlock: 1, actions: { action: { _eq: 'transfer' } } }
    for await (const { actions } of followEvents(options)) if (actions.length > 0) { console.log(actions[0].action); break }`
  expect((await run('node', ['--input-type=module', '-e', following], options())).stdout).toBe('transfer\n')
  await stop('SIGINT')
  await expect.poll(() => existsSync(join(cwd, '.data/postgres/data/postmaster.pid')), SOON).toBe(false)

  const [replay, { url }] = await Promise.all([testReplay('tour'), testDatabase({ migrated: false })])
  const shipgraph = (env, ...args) => run(npx[0], [...npx.slice(1), ...args], options(env))
  await shipgraph(nodeEnv(replay), 'init', ...replay.recording.contracts)
  await shipgraph({ PG_DATABASE_URL: url }, 'index', '--from', '1', '--to', '115')
  expect(await differences('tour', url)).toBe('')

  const composeFile = join(cwd, 'compose.yml')
  const { command, healthcheck, working_dir } = parse(readFileSync(composeFile, 'utf8')).services.shipgraph
  expect(root + working_dir).toBe(cwd)
  // The container is given node_modules and mappings, and not the .env file. Its user owns the working folder.
  cpSync(join(cwd, 'mappings'), join(root, 'app/mappings'), { recursive: true })
  const owner = unprivilegedOwner()
  if (owner) chownSync(cwd, owner.uid, owner.gid)
  await run('rm', ['.env'], { cwd })
  await checkService(composeFile, { root, cwd, env: { PATH }, command, healthCheck: healthcheck.test.slice(1) })
})
