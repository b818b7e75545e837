import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { createProgram } from '../../src/cli/program.js'
import { loadMappingsFolder } from '../../src/whitelist/load.js'
import { scratchFolder } from '../support/cli.js'
import { socketClient, watch } from '../support/clients.js'
import { examples, PAGES } from '../support/manual.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { testDatabase } from '../support/postgres/databases.js'
import { serveDatabase } from '../support/served.js'
import { SOON } from '../support/waiting.js'

const DEPOSITS = 'docs/guides/deposits.md'

test.each(examples('yaml'))('YAML example %# loads', (text) => {
  const folder = scratchFolder({
    'example.yml': text,
    'fixed.abi.json': '{"version": "eosio::abi/1.2", "structs": []}',
  })
  expect(Object.values(loadMappingsFolder(folder)).flat()).toHaveLength(1)
})

describe.skipIf(lacksRecordings())('on tour', () => {
  const served = serveDatabase('tour')

  test.each(examples('graphql'))('GraphQL example %# runs', async (query) => {
    const seen = watch(socketClient(served.origin), query)
    await expect.poll(() => seen.failure ?? seen.results[0], SOON).toEqual({ data: expect.anything() })
  })

  test.each(examples('sql'))('SQL recipe %# finds rows', async (text) => {
    expect(await served.query(text)).not.toEqual([])
  })

  const ADMINISTERING = PAGES.filter((page) => examples('pgsql', [page]).length > 0 && page !== DEPOSITS)
  test.each(ADMINISTERING)('the statements of %s run', async (page) => {
    // Roles and databases belong to the whole server, which other tests share.
    const [owner, reader] = ['owner', 'reader'].map((name) => `${name}_${process.pid}`)
    onTestFinished(async () => {
      await served.query(`DROP DATABASE IF EXISTS ${owner}`)
      const made = await served.query('SELECT rolname FROM pg_roles WHERE rolname IN ($1, $2)', [owner, reader])
      for (const { rolname } of made) await served.query(`DROP OWNED BY ${rolname}; DROP ROLE ${rolname}`)
    })
    const text = examples('pgsql', [page]).join('').replaceAll('shipgraph', owner).replaceAll('analyst', reader)
    for (const statement of text.split(';')) await expect(served.query(statement), statement).resolves.toEqual([])
  })

  test("both ways of the deposit guide give the recording's final deposits, each once", async () => {
    const [{ irreversible_block }] = await served.query('SELECT irreversible_block FROM sync_status')
    const deposits = expectedRows('tour', 'actions')
      .filter(({ contract, action, data }) => contract === 'eosio.token' && action === 'transfer' && data?.to === 'bob')
      .filter(({ block_num }) => block_num <= irreversible_block)
    const sequences = (actions) => actions.map(({ global_sequence }) => Number(global_sequence)).sort()

    const seen = watch(socketClient(served.origin), examples('graphql', [DEPOSITS])[0])
    const fed = () => sequences(seen.results.flatMap(({ data }) => data.events.actions))
    await expect.poll(fed, SOON).toEqual(sequences(deposits))

    const [create, credit] = examples('pgsql', [DEPOSITS])
    await served.query(create)
    const accepted = deposits.filter(({ data }) => data.quantity.endsWith(' SYS'))
    expect(accepted).not.toEqual([])
    expect(sequences(await served.query(credit))).toEqual(sequences(accepted))
    expect(await served.query(credit)).toEqual([])
  })
})

test.each(PAGES)('the links, paths, commands, flags and scripts of %s exist', (page) => {
  const text = readFileSync(page, 'utf8')
  const all = (pattern) => [...text.matchAll(pattern)].map((match) => match.slice(1))
  const anchorsOf = (path) =>
    readFileSync(path, 'utf8')
      .match(/^#+ .*/gm)
      .map((line) =>
        line
          .replace(/^#+ |[^\w -]/g, '')
          .toLowerCase()
          .replaceAll(' ', '-'),
      )
  const leadsSomewhere = ([file, anchor]) => {
    const path = file ? join(dirname(page), file) : page
    return existsSync(path) && (!anchor || anchorsOf(path).includes(anchor))
  }
  const isCommand = ([name, rest]) => {
    const command = createProgram().commands.find((one) => one.name() === name)
    const flags = command && [command, ...command.commands].flatMap(({ options }) => options.map(({ long }) => long))
    return flags && (rest.match(/--[\w-]+/g) ?? []).every((flag) => flags.includes(flag))
  }
  const scriptsOf = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8')).scripts
  const scripts = { ...scriptsOf('.'), ...(text.includes('shipgraph -- create') && scriptsOf('starter')) }
  expect([
    ...all(/\]\((?!http)([^)#]*)#?([^)]*)\)/g).filter((link) => !leadsSomewhere(link)),
    ...all(/(?:`|npx |run [\w:]*)shipgraph (?:-- )?([a-z][\w-]*)([^`\n]*)/g).filter((use) => !isCommand(use)),
    ...all(/[` ]((?:src|test)\/[\w./-]*(?:\/|\.ts))`/g).filter(([path]) => !existsSync(path)),
    ...all(/npm run (?:-s )?([\w:]+)/g).filter(([name]) => !(name in scripts)),
  ]).toEqual([])
})

test("the README's table links every page, and no page gives a node the name localhost, which it refuses", () => {
  const linked = readFileSync('README.md', 'utf8').match(/(?<=^\| .*\]\()[\w/-]+\.md/gm)
  expect(['README.md', ...linked].sort()).toEqual(PAGES.toSorted())
  const texts = [...PAGES, '.env.example'].map((page) => readFileSync(page, 'utf8'))
  expect(texts.flatMap((text) => text.match(/RPC_URL=\S*localhost/g) ?? [])).toEqual([])
})

test('the architecture page lists every folder of src', () => {
  const listed = readFileSync('docs/architecture.md', 'utf8').match(/(?<=^\| `src\/)\w+/gm)
  expect(listed.sort()).toEqual(readdirSync('src').filter((name) => !name.endsWith('.ts')))
})

/** The code of the product. */
const sources = () =>
  ['src', 'migrations'].flatMap((folder) =>
    readdirSync(folder, { recursive: true })
      .filter((file) => /\.(ts|sql)$/.test(file))
      .map((file) => readFileSync(join(folder, file), 'utf8')),
  )

test('the pages that messages and files name exist', () => {
  const texts = [...sources(), readFileSync('.env.example', 'utf8')]
  expect(texts.flatMap((text) => text.match(/docs\/[\w/-]+\.md/g) ?? []).filter((page) => !existsSync(page))).toEqual(
    [],
  )
})

describe('the troubleshooting page', () => {
  const page = readFileSync('docs/troubleshooting.md', 'utf8')

  test('quotes messages that are in the source', () => {
    const messages = page.match(/^### .*/gm).flatMap((line) => [...line.matchAll(/`([^`]+)`/g)].map(([, text]) => text))
    expect(messages.length).toBeGreaterThan(50)
    // Of a choice between two words, as in ${refused ? 'refused' : 'down'}, the page quotes the second.
    const code = sources()
      .join('\n')
      .replaceAll(/\$\{\w+ \? '\w+' : '(\w+)'\}/g, '$1')
    const isInSource = (message) => {
      const parts = message.split('…').map((part) => part.replace(/[.*+?()[\]]/g, '\\$&'))
      return new RegExp(parts.filter(Boolean).join('.+')).test(code)
    }
    expect(messages.filter((message) => !isInSource(message))).toEqual([])
  })

  test('explains every reason for a gap', async () => {
    const { query } = await testDatabase()
    const [{ view }] = await query("SELECT pg_get_viewdef('block_gaps') AS view")
    expect(page.match(/(?<=^\| `)\w+/gm)).toEqual(view.match(/(?<=\(')[a-z]+(?='::text,)/g))
  })
})
