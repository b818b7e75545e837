// The bytes of an action are stored only where its JSON does not tell them. Otherwise they are encoded again, and the
// receipt's act_digest, which covers the data and the return value, proves that they are the chain's own.

import type { AbiDefinition } from '../../antelope/abi.js'
import { AbiTypes } from '../../antelope/abi-types.js'
import { actionDigest } from '../../antelope/action-digest.js'
import { Encoder } from '../../antelope/encoder.js'
import { asNodeSpells } from './node-spelling.js'
import type { StoredAction } from './stored-action.js'

/** What a node shows of an action's data and return value. */
export interface Payload {
  data: unknown
  hex_data?: string
  /** In place of hex_data, if that is not known. */
  hex_data_error?: string
  return_value_hex_data?: string
  return_value_data?: unknown
}

interface Returned {
  /** Undefined: the chain had no return values yet. */
  bytes: Buffer | undefined
  /** Set if the bytes are those of the stored value under this type. */
  type?: string | undefined
}

const HEX = /^([0-9A-F]{2})+$/

/** The first payload that is proved. A contract that defeats every ABI must not hold up the pollers of its victims. */
export async function payloadOf(action: StoredAction, abis: AsyncIterable<ActionCodec>): Promise<Payload> {
  for await (const abi of abis) {
    const payload = abi.proved(action)
    if (payload) return payload
  }
  const hex_data_error = 'no ABI of its time encodes the data to the bytes of act_digest: run `shipgraph verify`'
  const data = action.decode_error === null ? action.data : action.raw
  return NO_ABI.proved(action) ?? (action.raw === null ? { data, hex_data_error } : { data, hex_data: action.raw })
}

export class ActionCodec {
  private readonly types: AbiTypes
  private readonly encoder: Encoder

  constructor(private readonly abi: AbiDefinition) {
    this.types = new AbiTypes(abi)
    this.encoder = new Encoder(abi)
  }

  /** Undefined unless this ABI gives bytes that have the action's digest. */
  proved(action: StoredAction): Payload | undefined {
    const { contract: account, action: name, authorization, data, raw, return_value, receipt } = action
    const type = this.abi.actions?.findLast((one) => one.name === name)?.type
    const bytes = raw === null ? this.encoded(type, data) : Buffer.from(raw, 'hex')
    if (!bytes) return undefined
    const digest = Buffer.from(receipt.act_digest, 'hex')
    const returned = this.returnValues(action).find((one) =>
      actionDigest({ account, name, authorization }, bytes, one.bytes).equals(digest),
    )
    const hex_data = bytes.toString('hex')
    // A node takes a struct with no fields for one that it cannot decode.
    const spelt = action.decode_error === null && hex_data !== '' ? this.spelt(type, data) : hex_data
    if (!returned || spelt === undefined) return undefined
    return {
      data: spelt,
      hex_data,
      return_value_hex_data: returned.bytes?.toString('hex') ?? '',
      return_value_data: this.spelt(returned.type, return_value),
    }
  }

  /** All that the stored return value can stand for: nothing, a decoded value, or bytes in one of two forms. */
  private returnValues({ action, return_value: value }: StoredAction): Returned[] {
    const type = this.abi.action_results?.findLast((one) => one.name === action)?.result_type
    const encoded = this.encoded(type, value)
    const hex = typeof value === 'string' ? value : (value as { raw?: unknown } | null)?.raw
    return [
      ...(value === null ? [{ bytes: Buffer.alloc(0) }, { bytes: undefined }] : []),
      ...(encoded ? [{ bytes: encoded, type }] : []),
      ...(typeof hex === 'string' && HEX.test(hex) ? [{ bytes: Buffer.from(hex, 'hex') }] : []),
    ]
  }

  private encoded(type: string | undefined, value: unknown): Buffer | undefined {
    return type === undefined ? undefined : ifItFits(() => this.encoder.encode(type, value))
  }

  private spelt(type: string | undefined, value: unknown): unknown {
    return type === undefined ? undefined : ifItFits(() => asNodeSpells(this.types, type, value))
  }
}

const NO_ABI = new ActionCodec({ version: '' })

/** An ABI is only a candidate, so a value that does not fit it is no fault. */
function ifItFits<Result>(work: () => Result): Result | undefined {
  try {
    return work()
  } catch {
    return undefined
  }
}
