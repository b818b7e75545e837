import type { AbiType, AbiTypes, Member } from './abi-types.js'
import { BUILTIN_STEPS, Source, type Step } from './builtin-decoders.js'
import { Misfit, storable } from './byte-reader.js'
import type { ByteWriter } from './byte-writer.js'

/** 'lossy': encoding the JSON, once it has been through jsonb, would not give these bytes back. */
export type Decoded = 'exact' | 'lossy' | { error: string }

/**
 * Appends the JSON of some bytes, in a form that jsonb always takes. It never throws, and after an error `out` is as
 * it was.
 */
export type Decoder = (bytes: Buffer, start: number, end: number, out: ByteWriter) => Decoded

const DEEPEST = 500
/** No other JSON value begins with the n of null. */
const LETTER_N = 0x6e
// A few bytes can stand for billions of empty structs, so the JSON is bounded by the size of its input.
const [FREE_BYTES, BYTES_A_BYTE, MOST_BYTES] = [2 ** 16, 128, 32 * 2 ** 20]

export const failingDecoder =
  (error: string): Decoder =>
  () => ({ error })

/**
 * Compiles types into trees of closures. Each is compiled when it is first met, so a huge or cyclic ABI costs only
 * what is used.
 */
export class DecoderCompiler {
  private readonly steps = new Map<string, Step>()

  constructor(private readonly types: AbiTypes) {}

  decoder(type: string): Decoder {
    const step = this.step(type)
    return (bytes, start, end, out) => {
      const before = out.length
      const source = new Source(bytes, start, end)
      source.limit = before + Math.min(MOST_BYTES, FREE_BYTES + BYTES_A_BYTE * (end - start))
      try {
        step(source, out)
        return source.lossy || source.at < end ? 'lossy' : 'exact'
      } catch (error) {
        out.length = before
        return { error: storable((error as Misfit | Error).message) }
      }
    }
  }

  private step(name: string): Step {
    let step = this.steps.get(name)
    if (!step) {
      const type = this.types.get(name)
      step = type.kind === 'builtin' ? BUILTIN_STEPS[type.name] : this.guarded(type)
      this.steps.set(name, step)
    }
    return step
  }

  private guarded(type: Exclude<AbiType, { kind: 'builtin' }>): Step {
    let compiled: Step | undefined
    return (source, out) => {
      if (++source.depth > DEEPEST) throw new Misfit(`the data is nested more than ${DEEPEST} deep`)
      compiled ??= this.compile(type)
      compiled(source, out)
      if (out.length > source.limit) throw new Misfit('the data is far larger as JSON than as bytes')
      source.depth--
    }
  }

  private compile(type: Exclude<AbiType, { kind: 'builtin' }>): Step {
    switch (type.kind) {
      case 'struct':
        return this.struct(type.fields)
      case 'variant':
        return this.variant(type.cases)
      case 'array':
        return array(this.step(type.of), (source) => source.varuint())
      case 'fixed array':
        return array(this.step(type.of), () => type.length)
      case 'extension':
        return this.step(type.of)
      case 'optional':
        return optional(this.step(type.of))
      case 'invalid':
        return () => {
          throw new Misfit(type.reason)
        }
    }
  }

  private struct(members: Member[]): Step {
    const fields = members.map(({ name, type }) => ({
      label: Buffer.from(`,${JSON.stringify(storable(name))}:`),
      step: this.step(type),
      mayBeAbsent: this.types.get(type).kind === 'extension',
    }))
    // Of the fields with one name, jsonb keeps the last.
    const repeatsName = new Set(members.map(({ name }) => storable(name))).size < members.length
    return (source, out) => {
      if (repeatsName) source.lossy = true
      out.ascii('{')
      let comma = 1
      for (const { label, step, mayBeAbsent } of fields) {
        if (mayBeAbsent && source.at === source.end) continue
        out.copy(label, comma)
        step(source, out)
        comma = 0
      }
      out.ascii('}')
    }
  }

  private variant(types: string[]): Step {
    const seen = new Set<string>()
    const cases = types.map((type) => {
      const name = storable(type)
      // The JSON has only the name of the case, which an encoder takes for the first of that name.
      const isRepeat = seen.has(name)
      seen.add(name)
      return { opening: Buffer.from(`[${JSON.stringify(name)},`), step: this.step(type), isRepeat }
    })
    return (source, out) => {
      const index = source.varuint()
      const chosen = cases[index]
      if (!chosen) throw new Misfit(`a variant has no case ${index}`)
      if (chosen.isRepeat) source.lossy = true
      out.copy(chosen.opening)
      chosen.step(source, out)
      out.ascii(']')
    }
  }
}

function optional(value: Step): Step {
  return (source, out) => {
    if (!source.flag()) return out.ascii('null')
    const start = out.length
    value(source, out)
    // An optional that holds an empty one looks empty itself.
    if (out.bytes[start] === LETTER_N) source.lossy = true
  }
}

function array(item: Step, length: (source: Source) => number): Step {
  return (source, out) => {
    const count = length(source)
    out.ascii('[')
    for (let index = 0; index < count; index++) {
      if (index > 0) out.ascii(',')
      item(source, out)
    }
    out.ascii(']')
  }
}
