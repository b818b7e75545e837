import type { AbiTypes } from './abi-types.js'
import type { Decoder } from './decoder.js'

/** The built-in types whose JSON is never a string of hex digits. */
const UNQUOTED = /^(bool|(var)?u?int(8|16|32)|float(32|64))$/
const MOST_WRAPPINGS = 64

export const asHex: Decoder = (bytes, start, end, out) => {
  out.ascii(`"${bytes.toString('hex', start, end).toUpperCase()}"`)
  return 'exact'
}

const asMarkedHex: Decoder = (bytes, start, end, out) => {
  out.ascii('{"raw":')
  asHex(bytes, start, end, out)
  out.ascii('}')
  return 'exact'
}

/**
 * A return value has no column for its bytes, so they take its place unless it decodes exactly. They get a form that
 * no value of the type has.
 */
export function returnValueDecoder(types: AbiTypes, type: string, decode: Decoder): Decoder {
  const keepBytes = isFormattedAsString(types, type) ? asMarkedHex : asHex
  return (bytes, start, end, out) => {
    const before = out.length
    if (decode(bytes, start, end, out) === 'exact') return 'exact'
    out.length = before
    return keepBytes(bytes, start, end, out)
  }
}

function isFormattedAsString(types: AbiTypes, name: string): boolean {
  let type = types.get(name)
  // An alias may be an optional of itself.
  for (let left = MOST_WRAPPINGS; left > 0 && (type.kind === 'optional' || type.kind === 'extension'); left--)
    type = types.get(type.of)
  return type.kind === 'builtin' && !UNQUOTED.test(type.name)
}
