// Follows the pages whose steps build on each other, with recordings in the place of nodes.
import { exec } from 'node:child_process'
import { cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { describe, expect, onTestFinished, test } from 'vitest'
import { parse } from 'yaml'
import { PostgresServer } from '../../src/postgres/embedded/postgres-server.js'
import { nodeEnv, projectFor, runCli, scratchFolder, startCli, writeFiles } from '../support/cli.js'
import { ask, post, socketClient, watch } from '../support/clients.js'
import { examples } from '../support/manual.js'
import { freePort } from '../support/network.js'
import { differences, expectedRows, lacksRecordings, testReplay } from '../support/node/recordings.js'
import { lacksProgram } from '../support/outside.js'
import { testDatabase } from '../support/postgres/databases.js'
import { SOON } from '../support/waiting.js'
import { workshop } from '../support/workshop.js'

const BIN = '/usr/lib/postgresql/15/bin'

const shell = async (command, options) => (await promisify(exec)(command, options)).stdout

/** The first line of a page's shell blocks that begins so. */
const commandOf = (page, start) => commandsOf(page, start)[0]

const commandsOf = (page, start) =>
  examples('sh', [page])
    .flatMap((block) => block.split('\n'))
    .filter((line) => line.startsWith(start))

describe.skipIf(lacksRecordings())('a reader', () => {
  test.skipIf(lacksProgram('curl'))('of the tutorial sees what it shows', async () => {
    const page = 'docs/tutorial.md'
    const [initOutput, startOutput, statusOutput, followed] = examples('text', [page])
    const [balances, lastTransfer] = examples('graphql', [page])
    const [before, after, transfer, position, leader] = examples('json', [page]).map((text) => JSON.parse(text))
    const replay = await testReplay('accounts', { at: 60 })
    const cwd = scratchFolder()
    cpSync('mappings', join(cwd, 'mappings'), { recursive: true })
    const postgres = new PostgresServer(join(cwd, '.data'), { fsync: 'off' })
    onTestFinished(() => postgres.stop())
    const shipgraph = async (name) => {
      const args = commandOf(page, `npm run shipgraph -- ${name}`).split(' ').slice(4)
      return (await runCli(args, { cwd, env: { npm_lifecycle_event: 'shipgraph' } })).stdout
    }

    const naming = commandOf(page, 'printf').replace('ws://127.0.0.1:8080', replay.shipUrl)
    await shell(naming.replace('http://127.0.0.1:8888', replay.rpcUrl), { cwd })
    // The scratch folder is no clone, so it also gets the files that a clone has already.
    const written = (await shipgraph('init')).replace(/^wrote (compose.yml|plugins\/.gitkeep|.gitignore)\n/gm, '')
    expect(written).toBe(initOutput)
    const files = written.match(/mappings\/\S+/g).map((file) => readFileSync(join(cwd, file), 'utf8'))
    expect(files.map((text) => parse(text))).toEqual(examples('yaml', [page]).map((text) => parse(text)))

    const server = startCli(['dev'], { cwd })
    const origin = await server.url
    for (const message of startOutput.match(/(?<= info {2}).*/g))
      await expect.poll(server.output, SOON).toContain(message)
    const withoutSizes = (text) => text.replace(/[\d.]+ [kM]?B/g, '')
    await expect.poll(async () => withoutSizes(await shipgraph('status')), SOON).toBe(withoutSizes(statusOutput))

    const seen = watch(socketClient(origin), balances)
    await expect.poll(() => seen.failure ?? seen.results, SOON).toEqual([before])
    replay.advance(1)
    await expect.poll(() => seen.results, SOON).toEqual([before, after])
    expect(await post(origin, { query: lastTransfer })).toEqual(transfer)
    const here = (text) => text.replace('http://127.0.0.1:3333', origin)
    const curl = async (index) => JSON.parse(await shell(here(commandsOf(page, 'curl')[index])))
    expect(await curl(0)).toEqual(position)
    expect(await server.stop('SIGINT')).toMatchObject({ code: 0 })

    const [[plugin], [script]] = ['ts', 'js'].map((language) => examples(language, [page]))
    writeFiles(cwd, { 'plugins/leaderboard.ts': plugin, 'follow.mjs': here(script) })
    // In a clone, the name shipgraph is the clone itself.
    mkdirSync(join(cwd, 'node_modules'))
    symlinkSync(process.cwd(), join(cwd, 'node_modules/shipgraph'))
    await shell(commandOf(page, "printf 'PLUGINS"), { cwd })
    const again = startCli(['dev'], { cwd, env: { PORT: new URL(origin).port } })
    await again.url
    await expect.poll(() => curl(1), SOON).toEqual(leader)
    const follower = startCli([], { cwd, main: commandOf(page, 'node').split(' ')[1] })
    await expect.poll(follower.output, SOON).toBe(followed)
    expect(await again.stop('SIGINT')).toMatchObject({ code: 0 })
  })

  test("of the guide to two chains gets the first chain's rows from the second one's server", async () => {
    const page = 'docs/guides/two-chains.md'
    const [cwd, { url }] = [projectFor(examples('yaml', [page])[0]), await testDatabase()]
    const origins = []
    for (const [CHAIN_NAME, recording] of Object.entries({ wax: 'accounts', telos: 'tour' })) {
      const [, args] = commandOf(page, `CHAIN_NAME=${CHAIN_NAME} `).split(' shipgraph ')
      const env = { PG_DATABASE_URL: url, CHAIN_NAME, ...nodeEnv(await testReplay(recording)) }
      origins.push(await startCli(args.split(' '), { cwd, env }).url)
    }
    const ready = async () => (await ask(origins[1], '{ whitelists { history_ready } }')).whitelists
    await expect.poll(ready, SOON).toEqual([{ history_ready: true }, { history_ready: true }])
    const rows = expectedRows('accounts', 'table_rows')
      .filter(({ contract, scope }) => contract === 'eosio.token' && scope === 'alice')
      .map(({ data }) => ({ chain: 'wax', data }))
    const { table_rows } = await ask(origins[1], examples('graphql', [page])[0])
    expect(new Set(table_rows)).toEqual(new Set(rows))
    expect(rows).not.toEqual([])
  })

  // pg_dump refuses a newer server, so this takes the server that comes with it.
  test.skipIf(lacksProgram(`${BIN}/pg_dump`))('of the production guide can go on from a backup', async () => {
    const page = 'docs/guides/production.md'
    const port = await freePort()
    const urlOf = (database) => `postgres://owner@127.0.0.1:${port}/${database}`
    const { run, serve } = workshop()
    run(`${BIN}/initdb`, '-D', 'data', '-U', 'owner', '-E', 'UTF8', '--no-sync')
    serve(`${BIN}/postgres`, '-D', 'data', '-p', port, '-k', '', '-h', '127.0.0.1', '-F')
    await expect.poll(() => shell(`psql ${urlOf('postgres')} -c 'CREATE DATABASE restored'`), SOON).toContain('CREATE')

    const replay = await testReplay('accounts')
    const cwd = projectFor(replay.recording.contracts)
    const index = async (database, last) => {
      const env = { PG_DATABASE_URL: urlOf(database), INDEX_FROM_BLOCK: '0', ...nodeEnv(replay) }
      expect(await runCli(['index', '--to', last], { cwd, env })).toMatchObject({ code: 0 })
    }
    await index('postgres', 30)
    const PATH = `${BIN}:${process.env.PATH}`
    const env = { PATH, PG_DATABASE_URL: urlOf('postgres'), NEW_DATABASE_URL: urlOf('restored') }
    for (const program of ['pg_dump', 'pg_restore']) await shell(commandOf(page, program), { cwd, env })
    expect(await shell(`psql ${urlOf('restored')} -Atc 'SELECT last_block FROM sync_status'`)).toBe('30\n')
    await index('restored', replay.head)
    expect(await differences('accounts', urlOf('restored'))).toBe('')
  })
})
