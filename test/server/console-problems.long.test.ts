import { execSync } from 'node:child_process'
import { chromium } from 'playwright-core'
import { expect, test } from 'vitest'
import { manifestFor, writeFiles } from '../support/cli.js'
import { fillDisk, NO_SPACE } from '../support/health.js'
import { lacksProgram } from '../support/outside.js'
import { devRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'

const CAUSE = `<b>refused</b> ${'0123456789abcdef'.repeat(8)}`

/** Runs in the page: the elements that reach past its right edge, or that scroll sideways. */
const OVERFLOWING = `[...document.querySelectorAll('body, body *')]
  .filter((one) => one.getBoundingClientRect().right > innerWidth
    || (one.clientWidth > 0 && one.scrollWidth > one.clientWidth + 1))
  .map((one) => one.outerHTML.slice(0, 80))`

test.skipIf(lacksProgram('chromium'))('the console shows problems and consumers, and fits 390 px', async (context) => {
  const manifest = manifestFor(['eosio.token', 'guestbook'], {
    app: 'an_app_with_a_name_that_is_long_and_has_no_space',
  })
  const { chain, cwd, cli, index, query, settlesAt } = await devRig(context, { manifest })
  // If the empty block 1 were stored alone, the plugin would pass it before it fails at the next.
  await index({ to: 40 })
  writeFiles(cwd, { 'throws.mjs': `export function onBlock() { throw new Error('${CAUSE}') }` })
  const origin = await cli('start', { PLUGINS: 'throws.mjs', SHIP_WS_URL_BACKUP: 'ws://127.0.0.1:1' }).url
  const browser = await chromium.launch({ executablePath: execSync('which chromium').toString().trim() })
  context.onTestFinished(() => browser.close())
  const page = await browser.newPage({ viewport: { width: 390, height: 844 } })
  page.setDefaultTimeout(SOON.timeout)
  const shows = (selector, text) => expect.poll(() => page.innerText(selector), SOON).toContain(text)
  await settlesAt(40)
  await page.goto(`${origin}/console`)
  await shows('#whitelist', 'guestbook')
  expect(await page.evaluate(OVERFLOWING)).toEqual([])

  await shows('#problems', CAUSE)
  await shows('#state', 'with 1 problem')
  expect(await page.innerText('#consumers')).toMatch(/plugin throws.mjs\s+not begun\s+40\s+held up/)
  const makeRoom = await fillDisk(query, 'public.blocks')
  chain.extend(3)
  await shows('#problems', NO_SPACE)
  await shows('#state', 'l1 is not being indexed')
  expect(await page.evaluate(OVERFLOWING)).toEqual([])
  await makeRoom()
  await shows('#state', 'with 1 problem')

  await page.click('text=GraphQL')
  const graphiql = page.frameLocator('#graphql-view')
  await graphiql.locator('.graphiql-execute-button').click()
  await expect.poll(() => graphiql.locator('.result-window').innerText(), SOON).toContain('{')
  for (const pane of ['.graphiql-query-editor', '.result-window'])
    expect((await graphiql.locator(pane).boundingBox()).width).toBeGreaterThan(300)
  expect(await page.evaluate(OVERFLOWING)).toEqual([])
})
