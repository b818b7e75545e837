import { expect, test } from 'vitest'
import { publicDatabaseUrl } from '../../src/runtime/redact.js'

test.each([
  ['postgres://me:hunter2@db:5432/app?sslmode=require', 'postgres://me:***@db:5432/app'],
  ['postgres://me:hun@ter2@db/app', 'postgres://me:***@db/app'],
  ['postgres://db:5432/app?password=hunter2', 'postgres://db:5432/app'],
  ['postgres://db:5432/app?password=hun@ter2', 'postgres://***'],
  ['postgres://me:12#hunter2@db/app', 'postgres://***'],
])('%s is shown as %s', (url, shown) => {
  expect(publicDatabaseUrl(url)).toBe(shown)
})
