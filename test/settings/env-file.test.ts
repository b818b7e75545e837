import { join } from 'node:path'
import { expect, test } from 'vitest'
import { loadSettings } from '../../src/settings/settings.js'
import { scratchFolder } from '../support/cli.js'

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
