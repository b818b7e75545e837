import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'

/** Imports of every kind: of values, of types, for their effects, dynamic ones, and re-exports. */
const importsOf = (file, text) =>
  [...text.matchAll(/(?:from |import |import\()'(\.[^']+)\.js'/g)].map(([, path]) => join(file, '..', `${path}.ts`))

/** `sources` maps each file to its text. */
function circlesIn(sources) {
  const [circles, visited] = [[], new Set()]
  const visit = (file, path) => {
    if (path.includes(file)) circles.push([...path.slice(path.indexOf(file)), file].join(' > '))
    if (visited.has(file)) return
    visited.add(file)
    for (const imported of importsOf(file, sources[file])) visit(imported, [...path, file])
  }
  for (const file of Object.keys(sources)) visit(file, [])
  return circles
}

test('a circle is found through imports of any kind', () => {
  const sources = {
    'a.ts': "import type { B } from './in/b.js'",
    'in/b.ts': "export * from '../c.js'",
    'c.ts': "await import('./a.js')",
  }
  expect(circlesIn(sources)).toEqual(['a.ts > in/b.ts > c.ts > a.ts'])
})

test('src has no import circle', () => {
  const files = readdirSync('src', { recursive: true }).filter((file) => file.endsWith('.ts'))
  const sources = Object.fromEntries(files.map((file) => [file, readFileSync(join('src', file), 'utf8')]))
  expect(circlesIn(sources)).toEqual([])
})
