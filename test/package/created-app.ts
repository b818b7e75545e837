import { execSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync, rmSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { chromium } from 'playwright-core'
import { expect, onTestFinished } from 'vitest'
import { ask } from '../support/clients.js'
import { SOON } from '../support/waiting.js'
import { PATH, run } from './container.js'
import { runInstalling } from './registry.js'

const GENERATED = ['shipgraph-types.d.ts', 'src/generated/graphql.ts']
const A_MINUTE = { timeout: 60_000, interval: 100 }

const envWith = (more = {}) => ({ PATH, NO_COLOR: '1', npm_config_update_notifier: 'false', ...more })

/** Does what the project's README says, and watches the app in Chromium. */
export async function checkCreatedApp(cwd) {
  await runInstalling('npm', ['install', '--engine-strict', '--no-audit'], { cwd, env: { PATH } })
  await run('npm', ['run', 'build'], { cwd, env: envWith() })
  expect(existsSync(join(cwd, 'dist/index.html'))).toBe(true)

  const dev = await startDev(cwd)
  const page = await openPage(dev.url)
  const card = (name) => page.getByRole('region', { name })
  await Promise.all([
    moves(card('Balances').getByRole('button', { name: 'alice' }).locator('data')),
    moves(card('Leaderboard').getByRole('listitem').filter({ hasText: 'alice' }).locator('data')),
    turnsFromPending(card('Deposits'), 'final'),
    turnsFromPending(card('Deposits'), 'forked away'),
  ])
  await pagesBackToTheFirst(card('History'), new URL(dev.url).origin)

  await dev.interrupt()
  expect(existsSync(join(cwd, '.data/postgres/data/postmaster.pid'))).toBe(false)
  await expect.poll(() => page.getByRole('alert').innerText(), SOON).toContain('unreachable')

  const generated = () => GENERATED.map((file) => readFileSync(join(cwd, file), 'utf8'))
  const shipped = generated()
  for (const file of GENERATED) rmSync(join(cwd, file))
  await run('npm', ['run', 'codegen'], { cwd, env: envWith() })
  expect(generated(), 'the generated files of starter/').toEqual(shipped)
}

/** Runs `npm run dev` while the port that it wants for the API is taken. `interrupt` is Ctrl-C. */
async function startDev(cwd) {
  const squatter = createServer().listen(0, '127.0.0.1')
  onTestFinished(() => void squatter.close())
  await once(squatter, 'listening')
  const env = envWith({ PORT: squatter.address().port })
  const child = spawn('npm', ['run', 'dev'], { cwd, env, detached: true, stdio: ['ignore', 'pipe', 'inherit'] })
  let [output, isRunning] = ['', true]
  child.stdout.on('data', (text) => {
    output += text
  })
  // The pipe closes only when every process that shares it has ended.
  const closed = once(child, 'close').then(() => {
    isRunning = false
  })
  const interrupt = () => {
    if (isRunning) process.kill(-child.pid, 'SIGINT')
    return closed
  }
  onTestFinished(interrupt)
  await expect.poll(() => output, A_MINUTE).toMatch(/Local: +\S+\n/)
  return { url: /Local: +(\S+)/.exec(output)[1], interrupt }
}

async function openPage(url) {
  const browser = await chromium.launch({ executablePath: execSync('which chromium').toString().trim() })
  onTestFinished(() => browser.close())
  const page = await browser.newPage()
  page.setDefaultTimeout(A_MINUTE.timeout)
  const strays = []
  page.on('pageerror', (error) => strays.push(error.message))
  await page.route(
    ({ origin }) => origin !== new URL(url).origin,
    (route) => strays.push(route.request().url()) && route.abort(),
  )
  onTestFinished(() => expect(strays, 'errors of the page, and requests to elsewhere').toEqual([]))
  await page.goto(url)
  return page
}

async function moves(amount) {
  const before = await amount.innerText()
  expect(before).toMatch(/^[\d,]+\.\d{4} EOS$/)
  await expect.poll(() => amount.innerText(), A_MINUTE).not.toBe(before)
}

/** Waits until a deposit that was seen pending has the state. */
async function turnsFromPending(card, state) {
  const wasPending = new Set()
  const hasTurned = async () => {
    const rows = await card.getByRole('listitem').allTextContents()
    const inState = (label) => rows.filter((row) => row.endsWith(label)).map((row) => row.slice(0, -label.length))
    for (const deposit of inState('pending')) wasPending.add(deposit)
    return inState(state).some((deposit) => wasPending.has(deposit))
  }
  await expect.poll(hasTurned, { ...A_MINUTE, timeout: 120_000, message: `a deposit turns ${state}` }).toBe(true)
}

async function pagesBackToTheFirst(card, origin) {
  const query = `{ actions(where: { account: { _eq: "bob" } }, order_by: { global_sequence: asc }, limit: 1) { data } }`
  const [first] = (await ask(origin, query)).actions
  const [older, newer] = ['Older', 'Newer'].map((name) => card.getByRole('button', { name }))
  const lastOfNextPage = async () => {
    if (await older.isEnabled()) await older.dispatchEvent('click')
    return card.getByRole('listitem').last().innerText()
  }
  // A young chain may not have filled the first page yet.
  await expect
    .poll(async () => [await lastOfNextPage(), await older.isEnabled(), await newer.isEnabled()], A_MINUTE)
    .toEqual([expect.stringContaining(first.data.quantity), false, true])
}
