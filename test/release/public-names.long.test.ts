import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { buildSchema, findBreakingChanges, findDangerousChanges } from 'graphql'
import { describe, expect, test } from 'vitest'
import WebSocket from 'ws'
import { nodeEnv, projectFor, startCli } from '../support/cli.js'
import { lacksRecordings, testReplay } from '../support/node/recordings.js'
import { testDatabase } from '../support/postgres/databases.js'
import { beforeSuite } from '../support/served.js'
import { until } from '../support/waiting.js'
import { lacksRelease, releaseFolder, startRelease } from './released.js'

// Each list is made in the same way from the release and from the present build. The present one may only have more.

const COLUMNS = `
  SELECT format('%s.%s %s', relname, attname, format_type(atttypid, atttypmod)) AS line
  FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid
  WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p', 'v') AND attnum > 0 AND NOT attisdropped
  UNION ALL SELECT format('%s(%s) %s', proname, pg_get_function_arguments(oid), pg_get_function_result(oid))
  FROM pg_proc WHERE pronamespace = 'public'::regnamespace`

const load = (folder, file) => import(pathToFileURL(join(folder, 'dist', file)).href)
const read = (...path) => readFileSync(join(...path), 'utf8')
const captures = (text, pattern) => [...text.matchAll(pattern)].map((match) => match[1])

function expectKept(released, present, example) {
  expect(released).toContain(example)
  expect(released.filter((line) => !present.includes(line))).toEqual([])
}

/** The paths to the values in some JSON. */
const keysOf = (value, path = '') =>
  value && typeof value === 'object'
    ? Object.entries(value).flatMap(([key, inner]) => {
        const place = Array.isArray(value) ? `${path}[]` : `${path}.${key}`
        return [place, ...keysOf(inner, place)]
      })
    : []

function commandLines(command, path = command.name()) {
  const needed = command.registeredArguments.filter(({ required }) => required).length
  const mandatory = command.options.filter((option) => option.mandatory).map(({ long }) => long)
  return [
    `${path} needs ${needed} arguments and the flags [${mandatory}]`,
    ...command.registeredArguments.map(({ variadic }, index) => `${path} argument ${index}${variadic ? '...' : ''}`),
    ...command.options.flatMap(({ long, short, required, defaultValue }) =>
      [long, short ?? []].flat().map((flag) => `${path} ${flag}${required ? ` (${defaultValue ?? 'a value'})` : ''}`),
    ),
    ...command.commands.flatMap((inner) =>
      [inner.name(), ...inner.aliases()].flatMap((name) => commandLines(inner, `${path} ${name}`)),
    ),
  ]
}

describe.skipIf(lacksRelease())('the present build keeps, of the release,', () => {
  const both = (list) => Promise.all([releaseFolder(), process.cwd()].map(list))

  test('every command, argument and flag', async () => {
    const lists = await both(async (folder) => commandLines((await load(folder, 'cli/program.js')).createProgram()))
    expectKept(...lists, 'shipgraph repair scan -b (20000)')
  })

  test('every setting, with its aliases and its default', async () => {
    const lists = await both(async (folder) => {
      const { SETTINGS, loadSettings } = await load(folder, 'settings/settings.js')
      const defaults = loadSettings({})
      return Object.entries(SETTINGS).flatMap(([name, { aliases = [] }]) =>
        [name, ...aliases].map((spelling) => `${spelling} sets ${name}, by default ${JSON.stringify(defaults[name])}`),
      )
    })
    expectKept(...lists, 'WS_URL sets SHIP_WS_URL, by default undefined')
  })

  test('every export, program and script of the package', async () => {
    const lists = await both((folder) => {
      const { name, exports, bin, scripts } = JSON.parse(read(folder, 'package.json'))
      const exported = captures(read(folder, exports['.'].types), /export (?:type )?\{([^}]*)\}/g)
      return [
        ...keysOf({ exports, bin, scripts }, name),
        ...exported.flatMap((names) => captures(names, /(\w+)\s*(?:,|$)/g)),
      ]
    })
    expectKept(...lists, 'UndoEvent')
  })
})

/** Every path that the release's server spells out, and every call of its chain API. */
function releasedPaths() {
  const folder = join(releaseFolder(), 'dist/server')
  const files = readdirSync(folder, { recursive: true }).filter((file) => file.endsWith('.js'))
  const paths = [
    ...files.flatMap((file) => captures(read(folder, file), /'(\/[\w/.]*)'/g)),
    ...readdirSync(join(releaseFolder(), 'console')).map((file) => `/console/${file}`),
    ...captures(read(folder, 'facade/facade.js'), /\b([a-z]+_\w+)/g).map((call) => `/v1/chain/${call}`),
  ]
  return [...new Set(paths)]
}

async function routeLines(origin) {
  const lines = []
  for (const path of releasedPaths()) {
    const request = /^\/(v1\/|$)/.test(path) ? { method: 'POST', body: '{"query": "{ __typename }"}' } : {}
    const response = await fetch(origin + path, request)
    const [type] = response.headers.get('content-type').split(';')
    const json = type === 'application/json' ? await response.json() : await response.body.cancel()
    // The node's own 404 has another name.
    if ([json?.error?.name, json?.errors?.[0].extensions.code].includes('not-found')) continue
    lines.push(`${path} ${response.status} ${type}`, ...keysOf(json, `${path} `))
  }
  for (const protocol of ['graphql-transport-ws', 'graphql-ws']) {
    const socket = new WebSocket(`${origin.replace('http', 'ws')}/v1/graphql`, protocol)
    await new Promise((resolve, reject) => socket.once('open', resolve).once('error', reject))
    lines.push(`websocket ${socket.protocol}`)
    socket.terminate()
  }
  return lines
}

async function metricLines(origin) {
  const text = await (await fetch(`${origin}/metrics`)).text()
  return [...captures(text, /^# TYPE (.*)/gm), ...captures(text.replaceAll(/="[^"]*"/g, ''), /^(\w\S*) /gm)]
}

describe.skipIf(lacksRelease() || lacksRecordings())(
  'on what the release made of tour, the present build keeps',
  () => {
    const seen = []
    const both = (part) => seen.map((all) => all[part])

    beforeSuite(async (cleanUp) => {
      const replay = await testReplay('tour', {}, cleanUp)
      const database = await testDatabase({ migrated: false }, cleanUp)
      const env = { PG_DATABASE_URL: database.url, INDEX_FROM_BLOCK: '0', ...nodeEnv(replay) }
      const options = { cwd: projectFor(replay.recording.contracts, cleanUp), env, cleanUp }
      expect(await startRelease(['index', '--to', replay.head], options).exited).toMatchObject({ code: 0 })
      for (const start of [startRelease, startCli]) {
        const printed = async (...args) => (await start(args, options).exited).stdout
        const server = start(['start'], options)
        const origin = await server.url
        await until(async () => (await fetch(`${origin}/readyz`)).ok)
        seen.push({
          schema: buildSchema(await printed('schema')),
          status: keysOf(JSON.parse(await printed('status', '--json'))),
          columns: (await database.query(COLUMNS)).map(({ line }) => line),
          routes: await routeLines(origin),
          metrics: await metricLines(origin),
        })
        await server.stop()
      }
    })

    test('the GraphQL schema, with its typed fields and the defaults of its arguments', () => {
      const [released, present] = both('schema')
      expect(released.getQueryType().getFields()).toHaveProperty('rows_eosio_token__accounts')
      expect(findBreakingChanges(released, present)).toEqual([])
      expect(findDangerousChanges(released, present).filter(({ type }) => type.includes('DEFAULT'))).toEqual([])
    })

    test('every public relation, column and function of SQL', () => expectKept(...both('columns'), 'actions.raw bytea'))

    test('every route, with its status, its type and its keys', () =>
      expectKept(...both('routes'), '/v1/chain/get_info 200 application/json'))

    test('every metric, with its type and its labels', () =>
      expectKept(...both('metrics'), 'indexer_gap_blocks{reason}'))

    test('every key of status --json', () => expectKept(...both('status'), '.chain'))
  },
)
