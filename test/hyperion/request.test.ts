import { expect, test } from 'vitest'
import {
  blockOrTime,
  boolean,
  id,
  integer,
  list,
  name,
  optional,
  sort,
  text,
} from '../../src/hyperion/api/parameters.js'
import { readRequest, sentInBody } from '../../src/hyperion/api/request.js'

const route = {
  parameters: {
    account: optional(name('')),
    payer: optional(list(name(''))),
    limit: optional(integer('', { max: 1000 }), 10),
    cut: optional(integer('', { cutTo: 100 })),
    after: optional(blockOrTime('')),
    sort: optional(sort(''), 'desc'),
    simple: optional(boolean(''), false),
    memo: { ...optional(text('')), aliases: ['note'] },
    id: optional(id('')),
  },
  otherKeys: 'Filters.',
}
/** From a query string, or from a JSON body. */
const read = (sent) => readRequest(route, /^[{["]/.test(sent) ? sentInBody(sent) : [...new URLSearchParams(sent)])

test.each([
  ['', { account: undefined, limit: 10, sort: 'desc', simple: false }],
  ['account=&limit=&sort=', { account: undefined, limit: 10, sort: 'desc' }],
  ['limit=undefined&payer=undefined&after=null', { limit: 10, payer: undefined, after: undefined }],
  ['account=undefined&memo=null', { account: 'undefined', memo: 'null' }],
  ['{"account":null,"limit":null}', { account: undefined, limit: 10 }],
  ['{"account":12345,"limit":"7","sort":1,"simple":true}', { account: '12345', limit: 7, sort: 'asc', simple: true }],
  ['limit=5&limit=5&limit=', { limit: 5 }],
  ['payer=a,b&payer=c,a,', { payer: ['a', 'b', 'c'] }],
  ['{"payer":["a","b"]}', { payer: ['a', 'b'] }],
  [`cut=${'9'.repeat(400)}`, { cut: 100 }],
  ['{"cut":1e30}', { cut: 100 }],
  ['sort=ASC&simple=False&limit=+0', { sort: 'asc', simple: false, limit: 0 }],
  ["note=it's+100%25", { memo: "it's 100%" }],
  [`id=${'AB'.repeat(32)}`, { id: 'ab'.repeat(32) }],
  ['after=2024', { after: { block: 2024 } }],
  ['after=99999999999999999999', { after: { block: 2147483647 } }],
  ['after=2024-01-11', { after: { time: '2024-01-11T00:00:00.000Z' } }],
  ['after=2024-01-11 23:17', { after: { time: '2024-01-11T23:17:00.000Z' } }],
  ['after=2024-01-11T23:17:15.5', { after: { time: '2024-01-11T23:17:15.500Z' } }],
  ['after=2024-01-11T23:17:15+02:00', { after: { time: '2024-01-11T21:17:15.000Z' } }],
  ['after=2024-01-11 23:17:15.000+0530', { after: { time: '2024-01-11T17:47:15.000Z' } }],
  ['after=2024-01-11T23:17:15-01:00', { after: { time: '2024-01-12T00:17:15.000Z' } }],
])('%s is read', (sent, values) => {
  expect(read(sent).values).toMatchObject(values)
})

test.each([
  ['account=Alice', /^account must be an account name.*"Alice"/],
  ['account=a&account=b', /^account is given more than once/],
  ['{"account":["a"]}', /^account must be one value/],
  ['payer=a,B', /^payer must be a list/],
  ['limit=1001', /^limit must be a whole number from 0 to 1000/],
  ['limit=-1', /^limit must/],
  ['limit=1.5', /^limit must/],
  ['limit=0x10', /^limit must/],
  ['{"limit":1e999}', /^limit must/],
  ['sort=constructor', /^sort must be one of/],
  ['after=2023-02-30', /^after must/],
  ['after=0000-01-01', /^after must/],
  ['after=2024-01-11T25:00', /^after must/],
  ['memo=a%00b', /^memo must not hold a NUL/],
  ['{"memo":"\\ud800"}', /^memo must not hold/],
  ['act.data.x=%00', /^"act.data.x" must not hold a NUL/],
  ['act.%00=x', /^"act.\\u0000" must not hold a NUL/],
  ['{"limit":', /^the body is not valid JSON/],
  ['[1]', /^the body must be a JSON object/],
])('%s is refused', (sent, message) => {
  expect(() => read(sent)).toThrow(message)
})

test('a required parameter is asked for, and other keys reach only a route that reads them', () => {
  expect(() => readRequest({ parameters: { id: id('') } }, [['id', 'undefined']])).toThrow(/^id is required/)
  expect(read('a.b=1&limit=2&a.b=3&c=').otherKeys).toEqual([
    ['a.b', '1'],
    ['a.b', '3'],
  ])
  expect(readRequest({ parameters: {} }, [['a.b', '\0']]).otherKeys).toEqual([])
})
