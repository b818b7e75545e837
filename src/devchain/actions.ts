import type { AbiDefinition } from '../antelope/abi.js'
import { ContractAbi, decodeToValue } from '../antelope/contract-abi.js'

/** An action as a transaction holds it, with its data in hex. */
export interface PackedAction {
  account: string
  name: string
  authorization: { actor: string }[]
  data: string
}

export interface DevAction {
  contract: string
  action: string
  actor: string
  /** Its values in the order of its fields, which is all that the bytes tell. */
  values: unknown[]
}

/** Undefined if its data does not fit the ABI, or if it sets an ABI: the dev chain has no code to go with one. */
export function unpackAction(
  { account, name, authorization, data }: PackedAction,
  abi: AbiDefinition | null | undefined,
): DevAction | undefined {
  const values = abi && decodeToValue(ContractAbi.fromDefinition(abi).action(name), Buffer.from(data, 'hex'))
  if (!values || name === 'setabi') return undefined
  return { contract: account, action: name, actor: authorization[0]?.actor ?? account, values: Object.values(values) }
}
