import { highHalf, int32At, lowHalf } from './integers.js'

const LETTERS = '.12345abcdefghijklmnopqrstuvwxyz'

/** Whether the text is the one text form of some 64-bit name. The empty name is not counted. */
export function isName(text: string): boolean {
  return /^[.1-5a-z]{1,12}[1-5a-j]?$/.test(text) && !text.endsWith('.')
}

export function nameToBigInt(name: string): bigint {
  if (!/^[.1-5a-z]{0,12}[.1-5a-j]?$/.test(name)) throw new Error(`${JSON.stringify(name)} is not a name`)
  let value = 0n
  for (const [index, letter] of [...name].entries())
    value |= BigInt(LETTERS.indexOf(letter)) << BigInt(index < 12 ? 59 - 5 * index : 0)
  return value
}

export function bigIntToName(value: bigint): string {
  return formatName(lowHalf(value), highHalf(value))
}

function formatName(low: number, high: number): string {
  const codes: number[] = []
  for (let shift = 27; shift >= 2; shift -= 5) codes.push((high >>> shift) & 31)
  codes.push(((high & 3) << 3) | (low >>> 29))
  for (let shift = 24; shift >= 4; shift -= 5) codes.push((low >>> shift) & 31)
  codes.push(low & 15)
  while (codes.at(-1) === 0) codes.pop()
  return String.fromCharCode(...codes.map((code) => LETTERS.charCodeAt(code)))
}

const CACHE_BITS = 16
const slotOf = (low: number, high: number): number =>
  Math.imul(high ^ Math.imul(low, 0x85ebca6b), 0x9e3779b1) >>> (32 - CACHE_BITS)
// A slot that was never used holds the value 0 and its text.
const cachedValues = new Int32Array(2 << CACHE_BITS)
const cachedNames = new Array<string>(1 << CACHE_BITS).fill('')

/** The name at an offset. A chain uses the same few again and again, so recent texts are kept. */
export function readName(bytes: Buffer, at: number): string {
  const low = int32At(bytes, at)
  const high = int32At(bytes, at + 4)
  const slot = slotOf(low, high)
  if (cachedValues[2 * slot] !== low || cachedValues[2 * slot + 1] !== high) {
    cachedValues[2 * slot] = low
    cachedValues[2 * slot + 1] = high
    cachedNames[slot] = formatName(low, high)
  }
  return cachedNames[slot] as string
}

/** Names to look for in raw bytes. Nearly every other name is turned down by one look at a table of bits. */
export class NameSet {
  private readonly names: Set<string>
  private readonly slots = new Uint8Array(1 << (CACHE_BITS - 3))

  constructor(names: Iterable<string>) {
    this.names = new Set(names)
    for (const name of this.names) {
      const value = nameToBigInt(name)
      const slot = slotOf(lowHalf(value), highHalf(value))
      this.slots[slot >> 3] = (this.slots[slot >> 3] as number) | (1 << (slot & 7))
    }
  }

  has(bytes: Buffer, at: number): boolean {
    const slot = slotOf(int32At(bytes, at), int32At(bytes, at + 4))
    return ((this.slots[slot >> 3] as number) & (1 << (slot & 7))) !== 0 && this.names.has(readName(bytes, at))
  }
}
