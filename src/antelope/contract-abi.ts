import { type AbiDefinition, parseAbi } from './abi.js'
import { AbiTypes } from './abi-types.js'
import { ByteWriter } from './byte-writer.js'
import { type Decoder, DecoderCompiler, failingDecoder } from './decoder.js'
import { asHex, returnValueDecoder } from './return-values.js'

export type { Decoded, Decoder } from './decoder.js'

const NO_DEFINITION: AbiDefinition = { version: '' }

/** One version of a contract's ABI. Any bytes make one: if they are no ABI, its decoders fail and say so. */
export class ContractAbi {
  private readonly compiler: DecoderCompiler
  private readonly actions: Decoders
  private readonly tables: Decoders
  private readonly results: Decoders

  private constructor(
    readonly definition: AbiDefinition | undefined,
    readonly error?: string,
  ) {
    const { actions = [], tables = [], action_results = [] } = definition ?? NO_DEFINITION
    const types = new AbiTypes(definition ?? NO_DEFINITION)
    this.compiler = new DecoderCompiler(types)
    this.actions = new Decoders(actions, (type) => this.type(type))
    this.tables = new Decoders(tables, (type) => this.type(type))
    this.results = new Decoders(
      action_results.map(({ name, result_type }) => ({ name, type: result_type })),
      (type) => returnValueDecoder(types, type, this.type(type)),
    )
  }

  static fromBytes(bytes: Buffer): ContractAbi {
    if (bytes.length === 0) return new ContractAbi(undefined, 'the contract has no ABI')
    try {
      return new ContractAbi(parseAbi(bytes))
    } catch (error) {
      return new ContractAbi(undefined, `the contract's ABI cannot be read: ${(error as Error).message}`)
    }
  }

  static fromDefinition(definition: AbiDefinition): ContractAbi {
    return new ContractAbi(definition)
  }

  storableJson(): string | null {
    return this.definition ? JSON.stringify(this.definition) : null
  }

  tableNames(): string[] {
    return [...this.tables.types.keys()]
  }

  actionNames(): string[] {
    return [...this.actions.types.keys()]
  }

  action(name: string): Decoder {
    return this.actions.get(name) ?? failingDecoder(this.error ?? `the ABI lacks the action ${name}`)
  }

  table(name: string): Decoder {
    return this.tables.get(name) ?? failingDecoder(this.error ?? `the ABI lacks the table ${name}`)
  }

  /** It never fails and loses no bytes. */
  actionResult(name: string): Decoder {
    return this.results.get(name) ?? asHex
  }

  type(name: string): Decoder {
    return this.compiler.decoder(name)
  }
}

class Decoders {
  readonly types: Map<string, string>
  private readonly compiled = new Map<string, Decoder>()

  constructor(
    members: { name: string; type: string }[],
    private readonly compile: (type: string) => Decoder,
  ) {
    this.types = new Map(members.map(({ name, type }) => [name, type]))
  }

  get(name: string): Decoder | undefined {
    const known = this.compiled.get(name)
    const type = known ? undefined : this.types.get(name)
    if (type === undefined) return known
    this.compiled.set(name, this.compile(type))
    return this.compiled.get(name)
  }
}

/** The parsed value, or undefined if the bytes do not fit. For where speed does not matter. */
export function decodeToValue(decode: Decoder, bytes: Buffer): unknown {
  const out = new ByteWriter()
  return typeof decode(bytes, 0, bytes.length, out) === 'string' ? JSON.parse(out.take().toString()) : undefined
}

/** Whether the decoded value tells the bytes, so that a row needs no `raw`. */
export const decodesExactly = (decode: Decoder, bytes: Buffer): boolean =>
  decode(bytes, 0, bytes.length, new ByteWriter()) === 'exact'
