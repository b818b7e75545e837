import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { SETTINGS } from '../../src/settings/settings.js'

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
