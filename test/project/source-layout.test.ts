import { readdirSync, readFileSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'

const MOST_COLUMNS = 120
const MOST_FILES = 16
const MAY_HOLD_SQL = /^src\/(store|postgres|graphql\/(sql|plan))\//

const SIGNS_OF_SQL = [
  /\bsql(<.*>)?`|\bsql\.(raw|id|lit|join|table|ref)\(/,
  /\.(kysely|selectFrom|insertInto|updateTable|deleteFrom)\b/,
  /\b(SELECT|INSERT INTO|DELETE FROM|UPDATE \S+ SET|(CREATE|ALTER|DROP) (TABLE|INDEX|VIEW))\b/,
  /\b(FROM|JOIN|UPDATE) (public|internal)\./,
]

const holdsSql = (line) => !/^\s*(\/\/|\/?\*)/.test(line) && SIGNS_OF_SQL.some((sign) => sign.test(line))

const files = readdirSync('src', { recursive: true })
  .map((path) => join('src', path))
  .filter((path) => statSync(path).isFile())

/** The places, as file:line, of the lines that meet the condition. */
const linesWhere = (paths, condition) =>
  paths.flatMap((path) =>
    readFileSync(path, 'utf8')
      .split('\n')
      .flatMap((line, index) => (condition(line) ? `${path}:${index + 1}` : [])),
  )

test.each([
  ['await database.rows(sql<Row>`', true],
  ["database.kysely.selectFrom('public.blocks')", true],
  ["query('SELECT 1')", true],
  ['  UPDATE internal.progress', true],
  ['// A SELECT would wait for the lock.', false],
  ['const text = column.sql(row)', false],
])('the line %s is taken for SQL: %s', (line, expected) => {
  expect(holdsSql(line)).toBe(expected)
})

test('SQL stays in the store, the Postgres layer and the GraphQL compiler', () => {
  const others = files.filter((path) => !MAY_HOLD_SQL.test(path))
  expect(linesWhere(others, holdsSql)).toEqual([])
})

test(`no line of src is over ${MOST_COLUMNS} columns`, () => {
  expect(linesWhere(files, (line) => line.length > MOST_COLUMNS)).toEqual([])
})

test(`no folder of src has over ${MOST_FILES} files`, () => {
  const folders = files.map((path) => dirname(path))
  const isCrowded = (folder) => folders.filter((other) => other === folder).length > MOST_FILES
  expect([...new Set(folders)].filter(isCrowded)).toEqual([])
})
