import { chmodSync, chownSync, cpSync, existsSync, readFileSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { parse } from 'yaml'
import { unprivilegedOwner } from '../../src/postgres/embedded/binaries.js'
import { nodeEnv, scratchFolder, writeFiles } from '../support/cli.js'
import { ask } from '../support/clients.js'
import { freePort } from '../support/network.js'
import { differences, lacksRecordings, testReplay } from '../support/node/recordings.js'
import { lacksProgram } from '../support/outside.js'
import { testDatabase } from '../support/postgres/databases.js'
import { SOON } from '../support/waiting.js'
import { checkService, PATH, run, serve } from './container.js'
import { checkCreatedApp } from './created-app.js'
import { runInstalling } from './registry.js'

const npm = (cwd, ...args) => runInstalling('npm', args, { cwd, env: { PATH } })

/** A repository of the working tree as it is, whether committed or not, with nothing installed or built. */
async function freshClone() {
  const cwd = scratchFolder()
  const { stdout } = await run('git', ['ls-files', '--cached', '--others', '--exclude-standard'])
  for (const file of stdout.split('\n').filter(existsSync)) cpSync(file, join(cwd, file))
  await run('sh', ['-c', 'git init -q && git add . && git -c user.name=test -c user.email= commit -qm test'], { cwd })
  return cwd
}

async function tarball() {
  const cwd = await freshClone()
  const { stdout } = await npm(cwd, 'pack', '--loglevel', 'error')
  return join(cwd, stdout.trim().split('\n').at(-1))
}

const filesOf = async (file) => (await run('tar', ['-tzf', file])).stdout.split('\n').sort()

const gitUrl = async () => `git+file://${await freshClone()}`

test.skipIf(lacksRecordings()).each([
  ['a tarball', tarball],
  ['a git URL', gitUrl],
])('installed from %s, it serves, indexes, runs as its compose file says, and creates an app', async (_, source) => {
  const root = scratchFolder()
  const cwd = join(root, 'home/node')
  chmodSync(root, 0o755)
  writeFiles(cwd, { 'package.json': '{}' })
  const installed = await source()
  await npm(cwd, 'install', '--engine-strict', '--no-audit', installed)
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

  await shipgraph({}, 'create', 'app')
  if (source !== tarball || lacksProgram('chromium')) return
  // The app has all of the tarball, so it may move, and what made it may go.
  expect(await filesOf(join(cwd, 'app/vendor/shipgraph.tgz'))).toEqual(await filesOf(installed))
  renameSync(join(cwd, 'app'), join(root, 'moved'))
  for (const path of [cwd, installed]) rmSync(path, { recursive: true })
  await checkCreatedApp(join(root, 'moved'))
})
