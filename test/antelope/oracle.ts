import { readFileSync } from 'node:fs'
import { Serialize } from 'eosjs'
import fc from 'fast-check'
import { sharedPath } from '../support/outside.js'

export const typesOf = (abi) => Serialize.getTypesFromAbi(Serialize.createInitialTypes(), abi)

export function byEosjs(abi, type, bytes) {
  const buffer = new Serialize.SerialBuffer({
    array: Uint8Array.from(bytes),
    textDecoder: new TextDecoder('utf-8', { ignoreBOM: true }),
  })
  return Serialize.getType(typesOf(abi), type).deserialize(buffer)
}

export const read = (path) => readFileSync(sharedPath('public-data', path))

/** The bytes with a few of them changed, and perhaps cut short. */
export const mangled = (bytes) =>
  fc
    .tuple(fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 }), fc.option(fc.nat(), { freq: 2 }))
    .map(([changes, end]) => {
      const copy = Buffer.from(bytes)
      for (const [at, byte] of changes) copy[at % copy.length] = byte
      return end === null ? copy : copy.subarray(0, end % copy.length)
    })
