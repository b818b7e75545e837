import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { checkAgainstAbi } from '../../src/whitelist/abi-check.js'
import { loadMappingsFolder } from '../../src/whitelist/load.js'
import { manifestFor, scratchFolder, writeFiles } from '../support/cli.js'
import { expectedRows, lacksRecordings, testReplay } from '../support/node/recordings.js'
import { devRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'

const warningsIn = (output) =>
  output
    .split('\n')
    .filter((line) => line.includes('"level":"warn"'))
    .map((line) => JSON.parse(line).msg)

describe('a where value', () => {
  /** The warnings for `value: TEXT` in a file, where the field has this type. */
  function check(type, text, action = 'act') {
    const manifest = `app_name: a
whitelist:
  - chain: l1
    contract: c
    actions:
      - action: ${action}
        where:
          value: ${text}`
    const [entry] = loadMappingsFolder(scratchFolder({ 'app.yml': manifest })).manifests[0].entries
    return checkAgainstAbi(entry, {
      version: 'eosio::abi/1.2',
      types: [
        { new_type_name: 'account', type: 'name' },
        { new_type_name: 'endless', type: 'endless?' },
      ],
      structs: [
        { name: 'act', fields: [{ name: 'value', type }] },
        { name: 'other', fields: [] },
      ],
      variants: [{ name: 'either', types: ['name', 'uint8'] }],
      actions: ['act', 'other'].map((name) => ({ name, type: name })),
    })
  }

  test.each([
    ['name', ['alice', "''", '[alice, bob]'], ['Alice', 'alice.', 'bob9', "'*'", '[alice, Bob]', '[]', '{ a: b }']],
    ['account$', ['alice'], ['Alice']],
    ['name?', ['alice', 'null'], ['~']],
    ['bool', ['true', 'false'], ['True', 'yes', '1']],
    ['uint8', ['0', '255'], ['256', '-1', '007', '1.0', '0x10', '+1', "''"]],
    ['int64', ['-9223372036854775808'], ['9223372036854775808', '1e3', '1_000']],
    ['varuint32', ['4294967295'], ['4294967296']],
    ['float32', ['0.5', 'NaN'], ['0.1', '1.0']],
    ['float64', ['0.1'], ['0.10']],
    ['asset', ['1.0000 EOS', '-5 NFT'], ['1.0000', '1.0000 eos', '1.0000EOS', '1,000.0000 EOS', '.5 EOS']],
    ['symbol', ['4,EOS'], ['EOS']],
    ['symbol_code', ['EOS'], ['eos', '4,EOS']],
    ['checksum160', ['AB'.repeat(20)], ['ab'.repeat(20), 'AB']],
    ['bytes', ['00FF'], ['0x00', 'F']],
    ['time_point', ['2024-01-31T12:00:00.123'], ['2024-01-31', '2024-01-31T12:00:00.000Z', '2024-02-31T12:00:00.000']],
    ['time_point_sec', ['2024-01-31T12:00:00.000'], ['2024-01-31T12:00:00', '2024-01-31T12:00:00.500']],
    ['public_key', [], ['EOS6MRyAjQq8ud7hVNYcfnVPJqcVpscN5So8BhtHuGYqET5GDW5CV']],
    ['string', ['Any Text'], ['{ a: b }']],
    ['extended_asset', ['{ contract: eosio }'], ['1.0000 EOS', '{ contract: Eosio }', '{ contrat: eosio }']],
    ['name[]', ['[alice]', '[]', '{ 0: alice }'], ['alice', '[Alice]']],
    ['uint8[2]', ['[1, 2]'], ['[1]']],
    ['either', ['[uint8, 7]'], ['7', '[uint16, 7]', '[name, Alice]']],
    ['endless', ['x'], []],
  ])('of the type %s', (type, good, bad) => {
    expect([...good, ...bad].filter((text) => check(type, text).length > 0)).toEqual(bad)
  })

  test("under the action '*', it must fit some action", () => {
    expect([check('name', 'alice', "'*'"), check('name', 'Alice', "'*'")]).toEqual([
      [],
      [expect.stringContaining('no action of c can match')],
    ])
  })

  test.skipIf(lacksRecordings())('that a real action has is no cause for a warning, whatever its type', async () => {
    const { rpcUrl } = await testReplay('tour')
    const body = JSON.stringify({ account_name: 'puppet' })
    const { abi } = await (await fetch(`${rpcUrl}/v1/chain/get_abi`, { method: 'POST', body })).json()
    const asRead = (data) =>
      JSON.parse(JSON.stringify(data), (_, value) => (value && typeof value === 'object' ? value : String(value)))
    const actions = expectedRows('tour', 'actions')
      .filter(({ contract, data }) => contract === 'puppet' && Object.keys(data ?? {}).length > 0)
      .map(({ action, data }) => ({ action, where: [asRead(data)] }))
    expect(actions.length).toBeGreaterThan(10)
    expect(checkAgainstAbi({ contract: 'puppet', actions, tables: [], accounts: null }, abi)).toEqual([])
  })
})

const SLIPS = `app_name: slips
whitelist:
  - chain: l1
    contract: eosio.token
    actions: [{ action: transfer, where: [{ to: Alice }] }]
    tables: [{ table: accounts, scopes: [alice, 123, 0124] }]
    accounts: [alice, alise]
  - { chain: wax, contract: guestbook, actions: ['*'] }
exclude:
  - { chain: l1, contract: eosio.token, actions: [{ action: transfer, where: [{ quantity: 1 }] }] }
---
{ chain: L1, contract: guestbook }`

test.for(['apply', 'index --to 5', 'start'])('%s warns of all that cannot work as meant', async (command, context) => {
  const rig = await devRig(context, { blocks: 5, manifest: manifestFor(['guestbook'], { app: "old 'un" }) })
  await rig.apply({ 'mappings/app.yml': manifestFor(['guestbook'], { app: 'of another project', chain: 'telos' }) })
  writeFiles(rig.cwd, { 'mappings/app.yml': SLIPS })
  const running = rig.cli(command)
  await expect
    .poll(() => warningsIn(running.output()), SOON)
    .toEqual(
      [
        'the app slips is for the chain wax, which nobody indexes',
        'the mapping of guestbook is for the chain L1, which nobody indexes',
        "the app old 'un has no file in mappings, and is still indexed",
        'to: "Alice" cannot match in the action transfer of eosio.token, where it has the type name',
        'quantity: "1" cannot match',
        'the account alise does not exist',
        'the scope 123 is read as a name',
      ].map((words) => expect.stringContaining(words)),
    )
})

test('a stored chain, a removed app and a sample are no cause for a warning; a stored ABI serves', async (context) => {
  const rig = await devRig(context, { blocks: 5 })
  await rig.index({ to: 5 })
  const warnings = async (command, env?) => warningsIn((await rig.cli(command, env).exited).stderr)
  writeFiles(rig.cwd, { 'mappings/dev/sample.yml': manifestFor(['guestbook'], { app: 'sample', chain: 'dev' }) })
  expect(await warnings('apply', { CHAIN_NAME: 'other' })).toEqual([])
  rmSync(join(rig.cwd, 'mappings/app.yml'))
  writeFiles(rig.cwd, { 'mappings/slips.yml': SLIPS.split('  - { chain: wax')[0] })
  expect(await warnings('apply --remove test', { RPC_URL: '' })).toEqual([expect.stringContaining('"Alice"')])
})

test.for([
  ['--contract eosio.token --action transfer', []],
  ['--contract eosio.token --contract nobody', ['--contract nobody']],
  ['--contract guestbook', ['--contract guestbook']],
  ['--contract eosio --action setabi --action newaccount', ['--action setabi']],
  ['--contract eosio.token --action issue --action transfer', ['--action issue']],
])('tail %s warns of %j', async ([flags, expected], context) => {
  const manifest = `app_name: some
whitelist:
  - { chain: l1, contract: eosio.token, actions: [transfer] }
  - { chain: l1, contract: guestbook, tables: ['*'] }
  - { chain: l1, contract: eosio, actions: ['*'] }
exclude: [{ chain: l1, contract: eosio, actions: [setabi] }]`
  const rig = await devRig(context, { blocks: 5, manifest })
  // A cursor that cannot be read ends it just after the warnings.
  writeFiles(rig.cwd, { cursor: 'none' })
  const { stderr } = await rig.cli(`tail ${flags} --cursor-file cursor`).exited
  expect(stderr).toContain('--cursor-file')
  expect(warningsIn(stderr).map((line) => line.split(' will print nothing')[0])).toEqual(expected)
})
