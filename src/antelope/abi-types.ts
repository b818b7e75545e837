import type { AbiDefinition } from './abi.js'

/** The size of each built-in type, or 0 if it varies. */
export const BUILTIN_SIZES = {
  bool: 1,
  int8: 1,
  uint8: 1,
  int16: 2,
  uint16: 2,
  int32: 4,
  uint32: 4,
  int64: 8,
  uint64: 8,
  int128: 16,
  uint128: 16,
  varint32: 0,
  varuint32: 0,
  float32: 4,
  float64: 8,
  float128: 16,
  time_point: 8,
  time_point_sec: 4,
  block_timestamp_type: 4,
  name: 8,
  bytes: 0,
  string: 0,
  checksum160: 20,
  checksum256: 32,
  checksum512: 64,
  public_key: 0,
  private_key: 0,
  signature: 0,
  symbol: 8,
  symbol_code: 8,
  asset: 16,
  bitset: 0,
} as const

export type Builtin = keyof typeof BUILTIN_SIZES

/** A type refers to others by name, so that it may contain itself and be resolved one step at a time. */
export interface Member {
  name: string
  type: string
}

export type AbiType =
  | { kind: 'builtin'; name: Builtin }
  | { kind: 'optional' | 'extension' | 'array'; of: string }
  | { kind: 'fixed array'; of: string; length: number }
  | { kind: 'struct'; name: string; fields: Member[] }
  | { kind: 'variant'; name: string; cases: string[] }
  | { kind: 'invalid'; reason: string }

type Struct = NonNullable<AbiDefinition['structs']>[number]

const EXTENDED_ASSET: Struct = {
  name: 'extended_asset',
  fields: [
    { name: 'quantity', type: 'asset' },
    { name: 'contract', type: 'name' },
  ],
}
const LONGEST_CHAIN = 64
const SUFFIXES = [
  ['[]', 'array'],
  ['?', 'optional'],
  ['$', 'extension'],
] as const

/**
 * The types of one ABI. Where one name has several meanings, the node's order holds: a built-in type, an alias, a
 * suffix, a variant, a struct.
 */
export class AbiTypes {
  private readonly aliases = new Map<string, string>()
  private readonly structs = new Map([[EXTENDED_ASSET.name, EXTENDED_ASSET]])
  private readonly variants = new Map<string, string[]>()
  private readonly resolved = new Map<string, AbiType>()
  /** The built-in types that this ABI may define for itself, since the nodes that it was made for lack them. */
  private readonly replaceable: string[]

  constructor({ version, types = [], structs = [], variants = [] }: AbiDefinition) {
    this.replaceable = /^eosio::abi\/1\.[0-2]$/.test(version) ? ['private_key', 'bitset'] : ['private_key']
    for (const struct of structs) this.structs.set(struct.name, struct)
    for (const variant of variants) this.variants.set(variant.name, variant.types)
    for (const { new_type_name: name, type } of types)
      if (!this.isReserved(name) && !this.structs.has(name)) this.aliases.set(name, type)
  }

  get(name: string): AbiType {
    let type = this.resolved.get(name)
    if (!type) {
      type = this.resolve(name)
      this.resolved.set(name, type)
    }
    return type
  }

  private isReserved(name: string): boolean {
    return Object.hasOwn(BUILTIN_SIZES, name) && !this.replaceable.includes(name)
  }

  private resolve(alias: string): AbiType {
    const name = this.unalias(alias)
    if (name === undefined) return invalid('the aliases never end at', alias)
    if (name === EXTENDED_ASSET.name) return this.flatten(EXTENDED_ASSET)
    const [cases, struct] = [this.variants.get(name), this.structs.get(name)]
    if (this.isReserved(name) || (this.replaceable.includes(name) && !cases && !struct))
      return { kind: 'builtin', name: name as Builtin }
    for (const [suffix, kind] of SUFFIXES) if (name.endsWith(suffix)) return { kind, of: name.slice(0, -suffix.length) }
    const fixed = /\[(\d{1,9})\]$/.exec(name.slice(-11))
    if (fixed) return { kind: 'fixed array', of: name.slice(0, -fixed[0].length), length: Number(fixed[1]) }
    if (cases) return { kind: 'variant', name, cases }
    return struct ? this.flatten(struct) : invalid('the ABI lacks the type', name)
  }

  private unalias(alias: string): string | undefined {
    for (let [name, steps] = [alias, 0]; steps < LONGEST_CHAIN; steps++) {
      const target = this.aliases.get(name)
      if (target === undefined) return name
      name = target
    }
    return undefined
  }

  /** A base is always a struct, even one that is named like a built-in type. */
  private flatten(struct: Struct): AbiType {
    const lineage = [struct]
    for (let { base } = struct; base; base = lineage[0]?.base) {
      const parent = this.structs.get(this.unalias(base) ?? '')
      if (!parent) return invalid('the ABI lacks the base struct', base)
      if (lineage.unshift(parent) > LONGEST_CHAIN) return invalid('the bases never end at', struct.name)
    }
    return { kind: 'struct', name: struct.name, fields: lineage.flatMap(({ fields = [] }) => fields) }
  }
}

function invalid(problem: string, name: string): AbiType {
  return { kind: 'invalid', reason: `${problem} ${JSON.stringify(name.slice(0, 64))}` }
}
