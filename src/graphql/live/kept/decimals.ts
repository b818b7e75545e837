// Exact arithmetic on numbers as Postgres prints a numeric: digits, with an optional sign and point.

const scaleOf = (number: string): number => number.split('.')[1]?.length ?? 0

const inUnits = (number: string, scale: number): bigint =>
  BigInt(number.replace('.', '') + '0'.repeat(scale - scaleOf(number)))

export function compareDecimals(a: string, b: string): number {
  const scale = Math.max(scaleOf(a), scaleOf(b))
  return Math.sign(Number(inUnits(a, scale) - inUnits(b, scale)))
}

/** As in Postgres, the sum has as many decimals as the longer of the two. */
export function addDecimals(a: string, b: string): string {
  const scale = Math.max(scaleOf(a), scaleOf(b))
  const sum = inUnits(a, scale) + inUnits(b, scale)
  const digits = String(sum < 0n ? -sum : sum).padStart(scale + 1, '0')
  return (sum < 0n ? '-' : '') + (scale === 0 ? digits : `${digits.slice(0, -scale)}.${digits.slice(-scale)}`)
}
