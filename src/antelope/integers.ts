/** A little-endian 32-bit integer, without Buffer's argument checks. */
export function int32At(bytes: Buffer, at: number): number {
  return (
    (bytes[at] as number) |
    ((bytes[at + 1] as number) << 8) |
    ((bytes[at + 2] as number) << 16) |
    ((bytes[at + 3] as number) << 24)
  )
}

// Arithmetic on a bigint allocates at each step, as Buffer's methods do. A DataView converts one without any.
const scratch = new DataView(new ArrayBuffer(8))

export function uint64At(bytes: Buffer, at: number): bigint {
  scratch.setInt32(0, int32At(bytes, at + 4))
  scratch.setInt32(4, int32At(bytes, at))
  return scratch.getBigUint64(0)
}

/** A 64-bit integer, as a number wherever that is exact. A number costs a fraction of a bigint. */
export type Int64 = number | bigint

export function int64At(bytes: Buffer, at: number, signed = false): Int64 {
  const high = int32At(bytes, at + 4)
  if (high >= 0 && high < 2 ** 21) return high * 2 ** 32 + (int32At(bytes, at) >>> 0)
  return signed ? bytes.readBigInt64LE(at) : uint64At(bytes, at)
}

export function highHalf(value: bigint): number {
  scratch.setBigUint64(0, value)
  return scratch.getUint32(0)
}

export function lowHalf(value: bigint): number {
  scratch.setBigUint64(0, value)
  return scratch.getUint32(4)
}
