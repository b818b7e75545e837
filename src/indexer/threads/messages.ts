import type { ShipBlock } from '../../node/ship/stream.js'
import type { BatchContents } from '../../store/commit/batch.js'
import type { DecoderOptions } from '../block-decoder.js'

export interface TaughtAbi {
  contract: string
  raw: Uint8Array
  disproved: boolean
}

export interface BlockToDecode extends Omit<ShipBlock, 'traces' | 'deltas'> {
  /** The ABI of the node's protocol. */
  protocol: string
  traces: Uint8Array | undefined
  deltas: Uint8Array | undefined
}

/** What a thread is told. A session stands for one decoder of the main thread. */
export type Order = { session: number } & (
  | { kind: 'open'; options: DecoderOptions }
  | { kind: 'learn'; abis: TaughtAbi[] }
  | { kind: 'decode'; block: BlockToDecode }
  | { kind: 'close' }
)

/** It answers each 'decode', in order. Undefined: the main thread has to decode the block itself. */
export type Answer = BatchContents | undefined

/** A message gives a Buffer back as plain bytes. */
export const asBuffer = ({ buffer, byteOffset, length }: Uint8Array): Buffer => Buffer.from(buffer, byteOffset, length)
