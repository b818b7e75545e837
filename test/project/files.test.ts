import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { publicDatabaseUrl } from '../../src/runtime/redact.js'
import { loadSettings, SETTINGS } from '../../src/settings/settings.js'
import { loadMappingsFolder } from '../../src/whitelist/load.js'
import { labellerFor } from '../../src/whitelist/primary-key.js'
import { runCli, scratchFolder } from '../support/cli.js'
import { lacksShared, sharedPath } from '../support/outside.js'

const MANIFEST = 'app_name: café\nwhitelist:\n  - chain: l1\n    contract: 555\n    actions: [no, null, 1e3, 1.5]\n'
const load = (content, name = 'app.yml') => loadMappingsFolder(scratchFolder({ [name]: content }))

describe('manifests and mappings', () => {
  test.each([
    ['UTF-8', MANIFEST],
    ['a byte-order mark and CRLF', `\ufeff${MANIFEST.replaceAll('\n', '\r\n')}`],
    ['UTF-16', Buffer.from(`\ufeff${MANIFEST}`, 'utf16le')],
    ['big-endian UTF-16', Buffer.from(`\ufeff${MANIFEST}`, 'utf16le').swap16()],
    ['several documents', `---\n${MANIFEST}---\nchain: l1\ncontract: a\n---\n`],
  ])('load the same in %s', (_, content) => {
    expect(load(content, 'deep/app.yaml').manifests).toMatchObject([
      { appName: 'café', entries: [{ contract: '555', actions: ['no', 'null', '1e3', '1.5'] }] },
    ])
  })

  test.each([
    [MANIFEST.replace('actions', 'actoins'), /app\.yml:5: unknown key "actoins": did you mean actions/],
    [MANIFEST.replace('555', 'Bad_Name'), /app\.yml:4: "Bad_Name" in contract is not a valid name/],
    [MANIFEST.replace('no,', '*,'), /app\.yml:5: .*in quotes/],
    [`\`\`\`yaml\n${MANIFEST}\`\`\`\n`, /app\.yml:1: .*delete the ``` lines/],
    [Buffer.from(MANIFEST, 'latin1'), /app\.yml:1: .*save the file as UTF-8/],
  ])('a mistake names its line (%#)', (content, message) => {
    expect(() => load(content)).toThrow(message)
  })

  test.skipIf(lacksShared())("ChainGraph's files load unchanged, with its special keys", () => {
    const { manifests, mappings } = loadMappingsFolder(sharedPath('public-data/chaingraph'))
    expect([manifests.length, mappings.length]).toEqual([2, 5])
    const label = (table, data) =>
      labellerFor(
        mappings.find(({ contract }) => contract === 'bank.bk'),
        table,
      )(data, 9n)
    const total = { quantity: '1.00 USD', contract: 'token.bk' }
    expect([
      label('stablev2', { balance: total }),
      label('stbltokensv2', { total }),
      label('config', {}),
      label('spotv2', {}),
    ]).toEqual(['balance_USD', 'USD', 'singleton', '9'])
  })
})

describe('settings', () => {
  test('.env as people write it', () => {
    const file = join(
      scratchFolder({
        '.env':
          '\ufeff# node\r\nexport WS_URL="ws://a" # ours\r\nLIVE_FIRST = Yes\r\nINDEX_FROM_BLOCK=\r\nPORT=1\r\nOTHER=x',
      }),
      '.env',
    )
    expect(loadSettings({ HASURA_PORT: "'2'" }, file)).toMatchObject({
      SHIP_WS_URL: 'ws://a',
      LIVE_FIRST: true,
      INDEX_FROM_BLOCK: undefined,
      PORT: 2,
    })
  })

  test.each([
    ['my\u00a0mappings\u00a0# copied', 'my mappings'],
    [`$\{BASE}/$\{UNSET:-maps}`, 'base/maps'],
    [`'$\{BASE} #'`, `$\{BASE} #`],
    ['maps\nTLS_KEY="-----BEGIN KEY-----\nPORT=abc\n-----END KEY-----"', 'maps'],
  ])('MAPPINGS_DIR=%j is %j', (value, expected) => {
    const folder = scratchFolder({ '.env': `BASE=base\nMAPPINGS_DIR=${value}\n` })
    expect(loadSettings({}, join(folder, '.env')).MAPPINGS_DIR).toBe(expected)
  })

  test.each([
    ['postgres://me:hunter2@db:5432/app?sslmode=require', 'postgres://me:***@db:5432/app'],
    ['postgres://me:hun@ter2@db/app', 'postgres://me:***@db/app'],
    ['postgres://db:5432/app?password=hunter2', 'postgres://db:5432/app'],
    ['postgres://db:5432/app?password=hun@ter2', 'postgres://***'],
    ['postgres://me:12#hunter2@db/app', 'postgres://***'],
  ])('%s is shown as %s', (url, shown) => {
    expect(publicDatabaseUrl(url)).toBe(shown)
  })

  test.each([
    [['import-chaingraph', 'host=db password=hunter2'], '', 'must be a URL'],
    [['config'], 'SHIP_WS_ULR=ws://a', '.env:1: SHIP_WS_ULR is not a setting: did you mean SHIP_WS_URL?'],
    [['config'], 'RPC_URL=ftp://user:hunter2@a', 'RPC_URL (from .env:1) must be a URL'],
    [['index', '--to', 'x'], '', '--to'],
    [['start'], '', 'SHIP_WS_URL is not set'],
  ])('%o with %o exits 2 with one line', async (args, env, message) => {
    const { code, stderr } = await runCli(args, { cwd: scratchFolder({ '.env': env }) })
    expect([code, stderr.trim().split('\n')]).toEqual([2, [expect.stringContaining(message)]])
    expect(stderr).not.toContain('hunter2')
  })

  test('the settings page and .env.example match the code', () => {
    const [page, example] = ['docs/settings.md', '.env.example'].map((path) => readFileSync(path, 'utf8'))
    const names = (text, pattern) =>
      [...text.matchAll(pattern)]
        .map((match) => match[1])
        .filter((name) => !name.startsWith('POSTGRES_'))
        .sort()
    for (const found of [names(page, /^\| `(\w+)`/gm), names(example, /^# (\w+)=/gm)])
      expect(found).toEqual(Object.keys(SETTINGS).sort())
    for (const [name, setting] of Object.entries(SETTINGS)) {
      const shown = setting.about.includes('Default:') ? '' : (setting.default ?? '')
      expect(example).toContain(`# ${setting.about}\n# ${name}=${shown}\n`)
      expect(page.replace(/ +/g, ' ')).toContain(`|${shown && ` \`${shown}\``} | ${setting.about} |`)
    }
  })
})

test('imports point one way', () => {
  const layers = [
    ['antelope'],
    ['runtime'],
    ['devchain', 'node', 'whitelist', 'settings', 'postgres'],
    ['store'],
    ['indexer'],
    ['janitor'],
    ['feed'],
    ['graphql'],
    ['server'],
    ['cli', 'index.ts'],
  ]
  const rank = (path) => layers.findIndex((layer) => layer.includes(path.split('/')[0]))
  const upward = readdirSync('src', { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .flatMap((file) =>
      [...readFileSync(join('src', file), 'utf8').matchAll(/(?:from |import\()'(\.[^']+)'/g)]
        .map(([, target]) => join(file, '..', target))
        .filter((target) => rank(target) > rank(file))
        .map((target) => `${file} imports ${target}`),
    )
  expect(upward).toEqual([])
})
