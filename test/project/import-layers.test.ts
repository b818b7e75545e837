import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'

test('imports point one way', () => {
  const layers = [
    ['client'],
    ['antelope'],
    ['runtime'],
    ['devchain', 'node', 'whitelist', 'settings', 'postgres'],
    ['store'],
    ['indexer'],
    ['janitor'],
    ['feed'],
    ['graphql'],
    ['hyperion'],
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
