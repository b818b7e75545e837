/** A symbol code, such as EOS, as the number under which a token's tables keep it. */
export const symbolKey = (code: string): bigint => Buffer.from(code.padEnd(8, '\0')).readBigUInt64LE()
