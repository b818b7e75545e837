import type { AbiTypes, Builtin } from '../../antelope/abi-types.js'
import { legacyPublicKey } from '../../antelope/keys.js'

/** A node quotes the integers beyond this. */
const LARGEST_UNQUOTED = 0xffffffff
const FLOAT_DIGITS = 17
const NOT_FINITE: Record<string, string> = { NaN: 'nan', Infinity: 'inf', '-Infinity': '-inf' }

/** A value as it is stored, spelt as a node does. Throws if it is not of the type. */
export function asNodeSpells(types: AbiTypes, name: string, value: unknown): unknown {
  const type = types.get(name)
  switch (type.kind) {
    case 'builtin':
      return builtin(type.name, value)
    case 'optional':
    case 'extension':
      return value === null ? null : asNodeSpells(types, type.of, value)
    case 'array':
    case 'fixed array':
      return (value as unknown[]).map((item) => asNodeSpells(types, type.of, item))
    case 'variant': {
      const [chosen, inner] = value as [string, unknown]
      return [chosen, asNodeSpells(types, chosen, inner)]
    }
    case 'struct': {
      const struct = value as Record<string, unknown>
      const present = type.fields.filter((field) => Object.hasOwn(struct, field.name))
      return Object.fromEntries(present.map(({ name, type }) => [name, asNodeSpells(types, type, struct[name])]))
    }
    case 'invalid':
      throw new Error(type.reason)
  }
}

export const asNodeInteger = (decimal: string): number | string =>
  Math.abs(Number(decimal)) <= LARGEST_UNQUOTED ? Number(decimal) : decimal

function builtin(type: Builtin, value: unknown): unknown {
  const text = String(value)
  switch (type) {
    case 'bool':
      return Number(value)
    case 'int64':
    case 'uint64':
      return asNodeInteger(text)
    case 'float32':
    case 'float64':
      return NOT_FINITE[text] ?? fixedPoint(Number(value))
    case 'float128':
      return `0x${text.toLowerCase()}`
    case 'bytes':
    case 'checksum160':
    case 'checksum256':
    case 'checksum512':
      return text.toLowerCase()
    case 'time_point_sec':
      return text.replace(/\.000$/, '')
    case 'public_key':
      return legacyPublicKey(text)
    default:
      return value
  }
}

/** From 1e21 on, toFixed gives an exponent. */
const fixedPoint = (value: number): string =>
  Math.abs(value) < 1e21 ? value.toFixed(FLOAT_DIGITS) : `${BigInt(value)}.${'0'.repeat(FLOAT_DIGITS)}`
