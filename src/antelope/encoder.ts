import type { AbiDefinition } from './abi.js'
import { AbiTypes, BUILTIN_SIZES, type Builtin } from './abi-types.js'
import { BLOCK_EPOCH_MS } from './builtin-decoders.js'
import { ByteWriter } from './byte-writer.js'
import { keyToBytes } from './keys.js'
import { nameToBigInt } from './name.js'

/**
 * Turns values in the decoder's format into bytes. Bytes and checksums may also be Buffers. Throws on what does not
 * fit.
 */
export class Encoder {
  private readonly types: AbiTypes

  constructor(definition: AbiDefinition) {
    this.types = new AbiTypes(definition)
  }

  encode(type: string, value: unknown): Buffer {
    const out = new ByteWriter()
    this.write(out, type, value)
    return out.take()
  }

  private write(out: ByteWriter, name: string, value: unknown): void {
    const type = this.types.get(name)
    if (type.kind === 'invalid') throw new Error(type.reason)
    if (type.kind === 'optional') {
      const present = value !== undefined && value !== null
      out.byte(Number(present))
      if (present) this.write(out, type.of, value)
    } else if (type.kind === 'extension') {
      if (value !== undefined) this.write(out, type.of, value)
    } else if (value === undefined || value === null) {
      throw new Error(`a value of the type ${name} is missing`)
    } else if (type.kind === 'builtin') {
      writeBuiltin(out, type.name, value)
    } else if (type.kind === 'struct') {
      // A contract may call a field `constructor`.
      const struct = value as Record<string, unknown>
      for (const field of type.fields)
        this.write(out, field.type, Object.hasOwn(struct, field.name) ? struct[field.name] : undefined)
    } else if (type.kind === 'variant') {
      const [chosen, inner] = value as [string, unknown]
      if (!type.cases.includes(chosen)) throw new Error(`the variant ${name} has no case ${chosen}`)
      writeVaruint(out, type.cases.indexOf(chosen))
      this.write(out, chosen, inner)
    } else {
      if (type.kind === 'array') writeVaruint(out, (value as unknown[]).length)
      for (const item of value as unknown[]) this.write(out, type.of, item)
    }
  }
}

/** The bytes that `setabi` takes. */
export function packAbi(abi: AbiDefinition): Buffer {
  const out = new ByteWriter()
  const text = (...values: (string | undefined)[]): void => {
    for (const value of values) writeBuiltin(out, 'string', value ?? '')
  }
  const name = (value: string): void => writeBuiltin(out, 'name', value)
  const list = <Item>(items: Item[] | undefined, write: (item: Item) => void): void => {
    writeVaruint(out, items?.length ?? 0)
    for (const item of items ?? []) write(item)
  }
  text(abi.version)
  list(abi.types, ({ new_type_name, type }) => text(new_type_name, type))
  list(abi.structs, (struct) => {
    text(struct.name, struct.base)
    list(struct.fields, (field) => text(field.name, field.type))
  })
  list(abi.actions, (action) => {
    name(action.name)
    text(action.type, action.ricardian_contract)
  })
  list(abi.tables, (table) => {
    name(table.name)
    text(table.index_type ?? 'i64')
    list(table.key_names, text)
    list(table.key_types, text)
    text(table.type)
  })
  list(abi.ricardian_clauses, ({ id, body }) => text(id, body))
  list(abi.error_messages, ({ error_code, error_msg }) => {
    writeBuiltin(out, 'uint64', error_code)
    text(error_msg)
  })
  list(abi.abi_extensions, ([tag, data]) => {
    writeBuiltin(out, 'uint16', tag)
    writeBuiltin(out, 'bytes', data)
  })
  list(abi.variants, (variant) => {
    text(variant.name)
    list(variant.types, text)
  })
  list(abi.action_results, (result) => {
    name(result.name)
    text(result.result_type)
  })
  return out.take()
}

function writeVaruint(out: ByteWriter, value: number): void {
  let rest = value >>> 0
  for (; rest > 127; rest >>>= 7) out.byte((rest & 127) | 128)
  out.byte(rest)
}

function writeBuiltin(out: ByteWriter, type: Builtin, value: unknown): void {
  if (type === 'varuint32' || type === 'varint32') {
    writeVaruint(out, type === 'varuint32' ? Number(value) : (Number(value) << 1) ^ (Number(value) >> 31))
    return
  }
  const bytes = toBytes(type, value)
  if (type === 'bitset') writeVaruint(out, String(value).length)
  else if (type === 'bytes' || type === 'string') writeVaruint(out, bytes.length)
  else if (BUILTIN_SIZES[type] && BUILTIN_SIZES[type] !== bytes.length)
    throw new Error(`${JSON.stringify(value)} is no ${type}`)
  out.copy(bytes)
}

function toBytes(type: Builtin, value: unknown): Buffer {
  if (Buffer.isBuffer(value)) return value
  const text = String(value)
  const integer = (number: bigint | number, size: number = BUILTIN_SIZES[type]): Buffer =>
    Buffer.from(
      BigInt.asUintN(8 * size, BigInt(number))
        .toString(16)
        .padStart(2 * size, '0'),
      'hex',
    ).reverse()
  const symbol = (precision: number, code = ''): Buffer =>
    Buffer.concat([Buffer.from([precision]), Buffer.from(code.padEnd(7, '\0'))])
  const ms = (): number => Date.parse(text.endsWith('Z') ? text : `${text}Z`)
  switch (type) {
    case 'string':
      return Buffer.from(text)
    case 'bytes':
    case 'checksum160':
    case 'checksum256':
    case 'checksum512':
    case 'float128':
      return Buffer.from(text, 'hex')
    case 'public_key':
    case 'private_key':
    case 'signature':
      return keyToBytes(text)
    case 'float32':
      return Buffer.from(Float32Array.of(Number(value)).buffer)
    case 'float64':
      return Buffer.from(Float64Array.of(Number(value)).buffer)
    case 'bitset':
      if (/[^01]/.test(text)) throw new Error(`${JSON.stringify(value)} is no bitset`)
      return integer(BigInt(`0b0${text}`), Math.ceil(text.length / 8))
    case 'name':
      return integer(nameToBigInt(text))
    case 'time_point':
      return integer(/^-?\d+$/.test(text) ? BigInt(text) : BigInt(ms()) * 1000n)
    case 'time_point_sec':
      return integer(Math.floor(ms() / 1000))
    case 'block_timestamp_type':
      return integer(Math.floor((ms() - BLOCK_EPOCH_MS) / 500))
    case 'symbol_code':
      return Buffer.from(text.padEnd(8, '\0'))
    case 'symbol':
      return symbol(Number.parseInt(text, 10), text.split(',')[1])
    case 'asset': {
      const [amount = '', code] = text.split(' ')
      return Buffer.concat([
        integer(BigInt(amount.replace('.', '')), 8),
        symbol(amount.split('.')[1]?.length ?? 0, code),
      ])
    }
    default:
      return integer(BigInt(value as string | number | bigint | boolean))
  }
}
