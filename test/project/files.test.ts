import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { SETTINGS } from '../../src/settings/settings.js'

describe('settings', () => {
  test('the settings page and .env.example match the code', () => {
    const [page, example] = ['docs/reference/settings.md', '.env.example'].map((path) => readFileSync(path, 'utf8'))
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
