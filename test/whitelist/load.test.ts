import { describe, expect, test } from 'vitest'
import { loadMappingsFolder } from '../../src/whitelist/load.js'
import { labellerFor } from '../../src/whitelist/primary-key.js'
import { scratchFolder } from '../support/cli.js'
import { lacksShared, sharedPath } from '../support/outside.js'

const MANIFEST = 'app_name: café\nwhitelist:\n  - chain: l1\n    contract: 555\n    actions: [no, null, 1e3, 1.5]\n'
const MAPPING = 'chain: l1\ncontract: a\nactions: '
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
    [`${MAPPING}[{action: a, indexs: [to]}]`, /app\.yml:3: unknown key "indexs": did you mean indexes/],
    [`${MAPPING}[{action: a, indexes: [to.]}]`, /app\.yml:3: indexes must be a path into the data/],
    [`${MAPPING}[{action: a, indexes: [b]}, {action: a, indexes: [c]}]`, /app\.yml:3: the action a is mapped twice/],
  ])('a mistake names its line (%#)', (content, message) => {
    expect(() => load(content)).toThrow(message)
  })

  test("a mapping's actions count only where they ask for indexes", () => {
    const [{ actions }] = load(`${MAPPING}['*', {name: b, any: c}, {action: d, indexes: to}]`).mappings
    expect(actions).toEqual([{ action: 'd', indexes: ['to'] }])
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
