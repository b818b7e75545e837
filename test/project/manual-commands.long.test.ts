// Finds the commands in the manual and runs each against a live indexer. A new one is picked up by itself. If it has a
// placeholder that is not known here, or is in a shell block and is not shipgraph's, a test fails and says so.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { createProgram } from '../../src/cli/program.js'
import { REVERSIBLE_BLOCKS } from '../../src/devchain/dev-chain.js'
import { addKey, removeKey } from '../../src/store/catalog/api-keys.js'
import { registerChain } from '../../src/store/catalog/chains.js'
import { applyWhitelist } from '../../src/store/catalog/whitelist.js'
import { manifestFor, runCli, scratchFolder, startCli, writeFiles } from '../support/cli.js'
import { blocksOf, PAGES } from '../support/manual.js'
import { testDatabase } from '../support/postgres/databases.js'
import { serveDevChain } from '../support/served.js'
import { until } from '../support/waiting.js'

const COMMANDS = createProgram().commands
const LAUNCHER = /^(?:(?:npx |node_modules\/\.bin\/)?shipgraph|npm run (?:-s )?(?:docker:)?shipgraph --)(?= )/
const ASSIGNMENTS = /^(?:[A-Z_]+=(?:"[^"]*"|'[^']*'|\S*) *)*(?:#.*)?/

/** Settings alone, and other programs. CONTRIBUTING.md names those that no test runs. */
const OTHER_PROGRAMS =
  /^$|^(npm (test|run|init|install|pack|ci)|npx vitest|node|docker|git|cd|printf|curl|pg_dump|pg_restore|nodeos|cleos)\b/

const CHAINGRAPH = `
  CREATE TABLE chains (chain_name text, chain_id text, rpc_endpoint text);
  CREATE TABLE manifests (app_id uuid, app_name text, description text, url text);
  CREATE TABLE whitelists (app_id uuid, chain text, contract text, start_block integer, actions jsonb, tables jsonb);
  CREATE TABLE mappings (chain text, contract text, contract_type text, tables jsonb);
  CREATE TABLE api_users (id integer, account text, api_key text, domain_names text)`

const FILES = {
  'mappings/app.yml': manifestFor(['eosio.token', 'guestbook']),
  'report.json': '[{ "start": 2, "end": 2 }]',
  'scenario.txt': 'WAIT -',
  'examples/scenarios/lost-deposit.txt': readFileSync('examples/scenarios/lost-deposit.txt'),
}

/** The arguments that a line gives shipgraph, or undefined if it runs something else. */
function argumentsOf(line) {
  const command = line.replace(ASSIGNMENTS, '').replace(/ +(#|\||>).*/, '')
  if (/^npm start\b/.test(command)) return command.replace(/^npm start( --)?/, 'dev')
  return LAUNCHER.test(command) ? command.replace(LAUNCHER, '').trim() : undefined
}

/** Prose may leave the program's name out, as in `apply --prune`. */
function argumentsOfSpan(span) {
  const [first, second] = span.split(' ')
  if (second === undefined || second === '=') return undefined
  if (COMMANDS.some((command) => command.name() === first)) return span
  return argumentsOf(span)
}

/** With and without each `[--flag]`. */
function variantsOf(text) {
  const optional = / \[([^\]]+)\]/
  return optional.test(text) ? [text.replace(optional, ''), text.replace(optional, ' $1')].flatMap(variantsOf) : [text]
}

/** The lines of a page's shell blocks, and the commands that it shows. Only prose may give a part of a command. */
function readPage(text) {
  const lines = blocksOf(text, 'sh|bash|shell')
    .flatMap((block) => block.replaceAll(/ *\\\n */g, ' ').split(/\n| && /))
    .map((line) => line.trim())
    .filter((line) => line && !line.startsWith('#'))
  const inline = text
    .replaceAll(/```[\s\S]*?```/g, '')
    .split('\n')
    .flatMap((line) =>
      [...line.matchAll(/`([^`]+)`/g)].map(([whole, span]) => ({
        text: argumentsOfSpan(span),
        isWhole: line.startsWith(`| ${whole}`),
      })),
    )
  const shown = [...lines.map((line) => ({ text: argumentsOf(line), isWhole: true })), ...inline]
  return {
    lines,
    uses: shown.flatMap(({ text, isWhole }) => (text ? variantsOf(text).map((text) => ({ text, isWhole })) : [])),
  }
}

const pages = PAGES.map((page) => readPage(readFileSync(page, 'utf8')))
const uses = pages.flatMap((page) => page.uses)

test('commands are found in shell blocks, tables and prose', () => {
  const page =
    '```sh\nA=1 npx shipgraph tail \\\n  --json # all\n```\n| `status [--json]` | Or `npm run shipgraph -- keys`. |'
  expect(readPage(page).uses).toEqual([
    { text: 'tail --json', isWhole: true },
    { text: 'status', isWhole: true },
    { text: 'status --json', isWhole: true },
    { text: 'keys', isWhole: false },
  ])
})

test("each line of a shell block is shipgraph's, or of a program that is known here", () => {
  const isKnown = (line) => argumentsOf(line) || OTHER_PROGRAMS.test(line.replace(ASSIGNMENTS, ''))
  expect(pages.flatMap(({ lines }) => lines).filter((line) => !isKnown(line))).toEqual([])
})

test('the manual shows every command', () => {
  const names = COMMANDS.flatMap((command) =>
    command.commands.length > 0 ? command.commands.map((sub) => `${command.name()} ${sub.name()}`) : command.name(),
  )
  expect(names.filter((name) => !uses.some(({ text }) => `${text} `.startsWith(`${name} `)))).toEqual([])
})

describe('shipgraph', () => {
  const served = serveDevChain()

  async function filledIn(word, before) {
    if (/^(URL|postgres:\/\/.*)$/.test(word)) {
      const theirs = await testDatabase({ migrated: false })
      await theirs.query(CHAINGRAPH)
      return theirs.url
    }
    if (!/^[A-Z_]+(\.\.\.)?$/.test(word)) return word.replace(/^(["'])(.*)\1$/, '$2')
    const known = {
      CHAIN: before === 'remove' ? 'spare' : 'l1',
      FILE: { '--scenario': 'scenario.txt', '--cursor-file': 'cursor' }[before] ?? 'report.json',
      DIR: 'my-app',
      ...{ NAME: 'spare', APP: 'spare', CONTRACT: 'eosio.token', A: '1', B: '2', N: '2', BLOCK: '2' },
    }
    const value = known[word.replace('...', '')]
    if (!value) throw new Error(`give this test a value for the placeholder ${word}`)
    return value
  }

  /** Makes what the command is to remove, and removes what it is to make. */
  async function prepare([command, verb, name]) {
    const { database } = served
    if (!name) return
    if (command === 'keys') await removeKey(database, name)
    if (command === 'keys' && verb === 'revoke') await addKey(database, name, 'a key', {})
    if (command === 'chains') await registerChain(database, { name, id: 'a', rpcEndpoint: '', partitionSize: 10 })
    if (command === 'apply' && verb === '--remove') {
      const app = { appId: crypto.randomUUID(), appName: name, description: '', url: '', entries: [] }
      await applyWhitelist(database, { manifests: [app], mappings: [] })
    }
  }

  /** A command would wait for a block that the chain has not reached. */
  async function makeBlocksFor(args) {
    const named = args.filter((_, at) => /^--(from|to|first|last)$/.test(args[at - 1])).map(Number)
    const highest = Math.max(0, ...named)
    expect(highest, 'an example names a block that this test can make').toBeLessThanOrEqual(20_000)
    while (served.chain.head.num < highest + REVERSIBLE_BLOCKS) served.chain.produce()
    await served.indexed()
  }

  test.each([...new Set(uses.map(({ text }) => text))])('%s', async (text) => {
    const args = []
    for (const word of text.split(/ +/)) args.push(await filledIn(word, args.at(-1)))
    await prepare(args)
    await makeBlocksFor(args)
    const env = args[0] === 'dev' ? { PG_DATABASE_URL: (await testDatabase()).url } : served.options.env
    // A command may write beside the folder that it runs in.
    const options = { cwd: join(scratchFolder(), 'clone'), env }
    writeFiles(options.cwd, FILES)

    if (args[0] === 'start' || args[0] === 'dev') {
      const server = startCli(args, options)
      await server.url
      return expect(await server.stop()).toMatchObject({ code: 0 })
    }
    if (args[0] === 'tail') {
      const tail = startCli(args, options)
      const values = ['alice', 'bob', '0.0001 EOS', '']
      await until(async () => {
        await served.block([{ contract: 'eosio.token', action: 'transfer', actor: 'alice', values }])
        return tail.output() || tail.child.exitCode !== null
      })
      return expect(await tail.stop()).toMatchObject({ code: 0, stdout: expect.stringContaining('transfer') })
    }
    const { code, stdout, stderr } = await runCli(args, {
      ...options,
      env: { ...env, PORT: new URL(served.origin).port },
    })
    if (args[0] === 'distribute' && !args.includes('--cancel'))
      return expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringMatching(/citus/i) })
    const isWhole = uses.some((use) => use.text === text && use.isWhole)
    const lacksOnlyArguments = /^Usage: |missing required argument|required option|add --yes/.test(stderr)
    expect(code, stdout + stderr).toBe(!isWhole && lacksOnlyArguments ? 2 : 0)
  })
})
