import { existsSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { createProgram } from '../../src/cli/program.js'
import { loadMappingsFolder } from '../../src/whitelist/load.js'
import { scratchFolder } from '../support/cli.js'
import { socketClient, watch } from '../support/clients.js'
import { examples, PAGES } from '../support/manual.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { serveDatabase } from '../support/served.js'
import { SOON } from '../support/waiting.js'

test.each(examples('yaml'))('YAML example %# loads', (text) => {
  expect(Object.values(loadMappingsFolder(scratchFolder({ 'example.yml': text }))).flat()).toHaveLength(1)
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
})

test.each(PAGES)('the links, commands, flags and scripts of %s exist', (page) => {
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
  const { scripts } = JSON.parse(readFileSync('package.json', 'utf8'))
  expect([
    ...all(/\]\((?!http)([^)#]*)#?([^)]*)\)/g).filter((link) => !leadsSomewhere(link)),
    ...all(/(?:`|npx |run [\w:]*)shipgraph (?:-- )?([a-z][\w-]*)([^`\n]*)/g).filter((use) => !isCommand(use)),
    ...all(/npm run (?:-s )?([\w:]+)/g).filter(([name]) => !(name in scripts)),
  ]).toEqual([])
})

test("the README's table links every page, and no page gives a node the name localhost, which it refuses", () => {
  const linked = readFileSync('README.md', 'utf8').match(/(?<=^\| \[[^\]]+\]\()docs\/[\w-]+\.md/gm)
  expect(['README.md', ...linked].sort()).toEqual(PAGES.toSorted())
  const texts = [...PAGES, '.env.example'].map((page) => readFileSync(page, 'utf8'))
  expect(texts.flatMap((text) => text.match(/RPC_URL=\S*localhost/g) ?? [])).toEqual([])
})
