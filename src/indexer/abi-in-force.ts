import { ContractAbi } from '../antelope/contract-abi.js'
import { type AbiMark, abiHash } from '../store/history/abi-versions.js'

export interface AbiInForce extends AbiMark {
  raw: Buffer
  abi: ContractAbi
}

export function inForce(raw: Buffer, disproved = false): AbiInForce {
  return { raw, abi: ContractAbi.fromBytes(raw), hash: abiHash(raw), disproved }
}
