import { createHash } from 'node:crypto'
import { type ByteReader, Misfit } from './byte-reader.js'

export const KEY_PREFIXES = { public_key: 'PUB', private_key: 'PVT', signature: 'SIG' } as const
export type KeyType = keyof typeof KEY_PREFIXES

const CURVES = ['K1', 'R1', 'WA']
const WEBAUTHN = 2
const SIZES = { public_key: 33, private_key: 32, signature: 65 }
const BASE58 = '123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz'
/** Base 58 takes quadratic time, and a WebAuthn key or signature may claim any length. */
const LONGEST = 8192
/** Some chains have a legacy prefix of their own, such as FIO. */
const PUBLIC_KEY = /^(?:PUB_(K1|R1|WA)_|[A-Z]{2,7}(?=\w{50}$))([1-9A-HJ-NP-Za-km-z]{1,1000})$/

export function skipKey(reader: ByteReader, type: KeyType): void {
  const curve = reader.byte()
  if (curve > WEBAUTHN) throw new Misfit(`a ${type} has the unknown curve ${curve}`)
  reader.skip(SIZES[type])
  if (curve !== WEBAUTHN || type === 'private_key') return
  if (type === 'public_key') reader.skip(1)
  else reader.blob()
  reader.blob()
}

/** Reads a key or signature as `PUB_K1_...`. */
export function readKey(reader: ByteReader, type: KeyType): string {
  const start = reader.at
  skipKey(reader, type)
  if (reader.at - start > LONGEST) throw new Misfit(`a ${type} is longer than ${LONGEST} bytes`)
  const curve = CURVES[reader.bytes[start] as number] as string
  const data = reader.bytes.subarray(start + 1, reader.at)
  return `${KEY_PREFIXES[type]}_${curve}_${withChecksum(data, curve)}`
}

export function keyToBytes(text: string): Buffer {
  const [, curve = '', digits = ''] = /^[A-Z]{3}_(K1|R1|WA)_([1-9A-HJ-NP-Za-km-z]*)$/.exec(text) ?? []
  if (!curve) throw new Error(`${JSON.stringify(text)} is not a key or a signature`)
  return Buffer.concat([Buffer.from([CURVES.indexOf(curve)]), withoutChecksum(digits)])
}

/** A public key in either spelling, as `PUB_K1_...`. Undefined if it is none, or if its checksum is wrong. */
export function parsePublicKey(text: string): string | undefined {
  const [, curve = '', digits = ''] = PUBLIC_KEY.exec(text) ?? []
  const data = withoutChecksum(digits)
  const hasItsSize = curve === 'WA' ? data.length > SIZES.public_key : data.length === SIZES.public_key
  if (!hasItsSize || withChecksum(data, curve) !== digits) return undefined
  return curve ? text : `PUB_K1_${withChecksum(data, 'K1')}`
}

/** As a node spells a public key: `EOS...` for the curve K1, and unchanged for the others. */
export const legacyPublicKey = (key: string): string =>
  key.startsWith('PUB_K1_') ? `EOS${withChecksum(keyToBytes(key).subarray(1), '')}` : key

/** In base 58. The checksum covers the name of the curve, which is empty in the legacy spelling. */
function withChecksum(data: Buffer, curve: string): string {
  const checked = Buffer.concat([data, createHash('ripemd160').update(data).update(curve).digest().subarray(0, 4)])
  let digits = ''
  for (let value = BigInt(`0x${checked.toString('hex')}`); value > 0n; value /= 58n)
    digits = BASE58[Number(value % 58n)] + digits
  const zeros = checked.findIndex((byte) => byte !== 0)
  return '1'.repeat(zeros < 0 ? checked.length : zeros) + digits
}

function withoutChecksum(text: string): Buffer {
  const digits = text.replace(/^1+/, '')
  const hex = [...digits].reduce((value, digit) => value * 58n + BigInt(BASE58.indexOf(digit)), 0n).toString(16)
  return Buffer.concat([
    Buffer.alloc(text.length - digits.length),
    Buffer.from(hex.padStart(hex.length + (hex.length % 2), '0'), 'hex'),
  ]).subarray(0, -4)
}
