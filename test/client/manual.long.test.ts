import { spawn } from 'node:child_process'
import { symlinkSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { buildClientSchema, getIntrospectionQuery, isScalarType, isSpecifiedScalarType } from 'graphql'
import { describe, expect, onTestFinished, test } from 'vitest'
import { scratchFolder } from '../support/cli.js'
import { ask } from '../support/clients.js'
import { examples } from '../support/manual.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { testDatabase } from '../support/postgres/databases.js'
import { serveDatabase } from '../support/served.js'
import { SOON } from '../support/waiting.js'

const FILES = examples('js', ['docs/guides/clients.md', 'docs/guides/deposits.md'])

describe.skipIf(lacksRecordings())("the manual's clients", () => {
  const served = serveDatabase('tour')

  /** Runs a script among the manual's files, each of which has its name in its first line. Gives what it has printed. */
  function start(script, env = {}) {
    const files = FILES.map((text) => [
      text.match(/\/\/ (\S+)/)[1],
      text.replace('http://localhost:3333', served.origin),
    ])
    // With the project's package.json and dist, the name shipgraph stands for this folder.
    const cwd = scratchFolder({ ...Object.fromEntries(files), 'main.js': script })
    for (const name of ['node_modules', 'package.json', 'dist']) symlinkSync(resolve(name), join(cwd, name))
    const child = spawn(process.execPath, ['main.js'], { cwd, env, stdio: ['ignore', 'pipe', 'inherit'] })
    onTestFinished(() => void child.kill())
    let printed = ''
    child.stdout.on('data', (text) => {
      printed += text
    })
    return () => printed
  }

  test("urql shows alice's balances, and pages through her history", async () => {
    const printed = start(`globalThis.WebSocket = (await import('ws')).default
      await import('./urql-balances.js')
      const { historyPage } = await import('./history.js')
      const all = []
      for (let page; page?.before !== null; all.push(...page.actions)) page = await historyPage('alice', page?.before)
      console.log(all.map((action) => action.global_sequence).join())`)
    const balances = expectedRows('tour', 'table_rows').filter(
      (row) => row.table === 'accounts' && row.scope === 'alice',
    )
    const history = await served.query(
      "SELECT global_sequence FROM account_actions WHERE account = 'alice' ORDER BY 1 DESC",
    )
    expect([balances.length > 0, history.length > 20]).toEqual([true, true])
    for (const { data } of balances) await expect.poll(printed, SOON).toContain(data.balance)
    await expect.poll(printed, SOON).toContain(`${history.map((row) => row.global_sequence).join()}\n`)
  })

  test('the code generator is told of every scalar', async () => {
    const types = Object.values(buildClientSchema(await ask(served.origin, getIntrospectionQuery())).getTypeMap())
    const scalars = types.filter((type) => isScalarType(type) && !isSpecifiedScalarType(type)).map(({ name }) => name)
    const printed = start(`import codegen from './codegen.js'
      console.log(Object.keys(codegen.generates['src/gql/'].config.scalars).sort().join())`)
    await expect.poll(printed, SOON).toBe(`${scalars.sort()}\n`)
  })

  test('the deposit program credits the final deposits of the recording', async () => {
    const [{ irreversible_block }] = await served.query('SELECT irreversible_block FROM sync_status')
    const deposits = expectedRows('tour', 'actions')
      .filter(({ contract, action, data }) => contract === 'eosio.token' && action === 'transfer' && data?.to === 'bob')
      .filter(({ block_num, data }) => block_num <= irreversible_block && data.quantity.endsWith(' SYS'))
    const own = await testDatabase({ migrated: false })
    start("import './deposits.js'", { MY_DATABASE_URL: own.url })
    await expect
      .poll(
        () => own.query('SELECT global_sequence::text, quantity FROM credits ORDER BY credits.global_sequence'),
        SOON,
      )
      .toEqual(deposits.map((row) => ({ global_sequence: String(row.global_sequence), quantity: row.data.quantity })))
  })
})
