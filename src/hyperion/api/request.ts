import { Refusal } from '../../runtime/refusal.js'
import { badParameter, type Parameter, quoted } from './parameters.js'
import type { OtherKeys, Parameters, Route, Values } from './route.js'

/** A key, with a text from the query string or any value from a JSON body. */
export type Sent = [key: string, value: unknown][]

/** What a template string makes of an argument that was left out. */
const LEFT_OUT = ['undefined', 'null']
/** Postgres takes neither in text. */
const UNSTORABLE = /[\0\p{Surrogate}]/u
const HOLDS_UNSTORABLE = 'must not hold a NUL or half a surrogate pair'

/** Clients send JSON as text/plain, or with curl as a form, so the content type says nothing. */
export function sentInBody(body: string): Sent {
  if (body.trim() === '') return []
  let value: unknown
  try {
    value = JSON.parse(body.trim())
  } catch {
    throw new Refusal('bad-parameter', 'the body is not valid JSON')
  }
  if (typeof value !== 'object' || Array.isArray(value))
    throw new Refusal('bad-parameter', 'the body must be a JSON object')
  return Object.entries(value ?? {})
}

/** Throws a Refusal that names the first parameter which is not valid. */
export function readRequest(route: Route, sent: Sent): { values: Values<Parameters>; otherKeys: OtherKeys } {
  const known = new Set<string>()
  const values = Object.entries(route.parameters).map(([name, parameter]) => {
    const keys = [name, ...(parameter.aliases ?? [])]
    for (const key of keys) known.add(key)
    const given = sent.filter(([key]) => keys.includes(key)).map(([, value]) => value)
    return [name, readParameter(name, parameter, given)]
  })
  const others = route.otherKeys ? sent.filter(([key]) => !known.has(key)) : []
  const otherKeys = others.flatMap(([key, value]) => {
    const name = quoted(key)
    if (UNSTORABLE.test(key)) throw badParameter(name, HOLDS_UNSTORABLE)
    return textsOf(name, Array.isArray(value) ? value : [value]).map((text): OtherKeys[number] => [key, text])
  })
  return { values: Object.fromEntries(values), otherKeys }
}

function readParameter(name: string, parameter: Parameter<unknown>, given: unknown[]): unknown {
  const { expects, fallback, isList, parse } = parameter
  // An account can be called `undefined`, and to drop that name would widen a search to everybody's rows.
  const isLeftOut = (text: string): boolean => LEFT_OUT.includes(text) && (isList ? !!fallback : !parse(text))
  const texts = [...new Set(textsOf(name, isList ? given.flat() : given))].filter((text) => !isLeftOut(text))
  if (texts.length === 0) {
    if (fallback) return fallback.value
    throw badParameter(name, `is required: it must be ${expects}`)
  }
  if (texts.length > 1 && !isList) throw badParameter(name, 'is given more than once, with different values')
  const value = parse(texts.join())
  if (value === undefined) throw badParameter(name, `must be ${expects}, not ${quoted(texts.join())}`)
  return value
}

function textsOf(name: string, values: unknown[]): string[] {
  return values.flatMap((value) => {
    if (value === null || value === '') return []
    if (typeof value === 'object') throw badParameter(name, 'must be one value, not a list or an object')
    const text = Number.isInteger(value) ? String(BigInt(value as number)) : String(value)
    if (UNSTORABLE.test(text)) throw badParameter(name, HOLDS_UNSTORABLE)
    return text
  })
}
