import { ContractAbi } from '../antelope/contract-abi.js'
import type { Mapping } from '../whitelist/mapping.js'
import { type Labeller, labellerFor } from '../whitelist/primary-key.js'

/** What the mappings say of each contract, compiled once. */
export class MappedContracts {
  private readonly overrides = new Map<string, { first: number; last: number; abi: ContractAbi }[]>()
  private readonly labellers = new Map<string, Map<string, Labeller | undefined>>()

  constructor(mappings: Mapping[]) {
    for (const mapping of mappings) {
      const { contract, abiOverrides, tables } = mapping
      this.labellers.set(contract, new Map(tables.map(({ table }) => [table, labellerFor(mapping, table)])))
      if (abiOverrides.length === 0) continue
      this.overrides.set(
        contract,
        abiOverrides.map((one) => ({
          first: one.first_block,
          last: one.last_block,
          abi: ContractAbi.fromDefinition(one.abi),
        })),
      )
    }
  }

  override(contract: string, block: number): ContractAbi | undefined {
    return this.overrides.get(contract)?.find(({ first, last }) => first <= block && block <= last)?.abi
  }

  labeller(contract: string, table: string): Labeller | undefined {
    return this.labellers.get(contract)?.get(table)
  }
}
