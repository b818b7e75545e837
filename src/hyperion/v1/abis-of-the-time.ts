import type { AbiDefinition } from '../../antelope/abi.js'
import type { Mapping } from '../../whitelist/mapping.js'
import type { Context } from '../api/context.js'
import { ActionCodec } from './action-codec.js'
import type { StoredAction } from './stored-action.js'

interface Version {
  block_num: number
  global_sequence: string
  abi_hash: string
}

interface Versions {
  /** The newest first. */
  abis: Version[]
  mappings: { abi_overrides: Mapping['abiOverrides'] }[]
}

const NEWEST_VERSIONS = 100
/** A version that only a block's deltas show may have come after the block's actions. Then the one before it held. */
const CANDIDATES = 2

const VERSIONS = `query V1AbiVersions($chain: String!, $contract: String!, $before: abis_bool_exp!, $limit: Int!) {
  abis(
    where: {chain: {_eq: $chain}, contract: {_eq: $contract}, _and: [$before]}
    order_by: [{block_num: desc}, {global_sequence: desc}, {assumed: asc}], limit: $limit
  ) { block_num global_sequence abi_hash }
  mappings(where: {chain: {_eq: $chain}, contract: {_eq: $contract}}) { abi_overrides }
}`
const DEFINITION = `query V1Abi($chain: String!, $contract: String!, $block: Int!, $hash: String!) {
  abis(
    where: {chain: {_eq: $chain}, contract: {_eq: $contract}, block_num: {_eq: $block}, abi_hash: {_eq: $hash}}
    limit: 1
  ) { abi }
}`

/** The ABIs for the actions of one request. Its questions seldom vary, so the engine's cache answers most. */
export class AbisOfTheTime {
  private readonly newest = new Map<string, Versions>()
  private readonly codecs = new Map<string | AbiDefinition, ActionCodec>()

  constructor(private readonly context: Context) {}

  /** Those with which the action may have been decoded, the likeliest first. */
  async *of(action: StoredAction): AsyncGenerator<ActionCodec> {
    const { contract, block_num: block, global_sequence: sequence } = action
    const newest = this.newest.get(contract) ?? (await this.versions(contract, {}, NEWEST_VERSIONS))
    this.newest.set(contract, newest)
    const override = newest.mappings[0]?.abi_overrides.find(
      (one) => one.first_block <= block && block <= one.last_block,
    )
    if (override) yield await this.codec(override.abi, async () => override.abi)

    let earlier = newest.abis.filter(
      (one) => one.block_num < block || (one.block_num === block && Number(one.global_sequence) < Number(sequence)),
    )
    if (earlier.length < CANDIDATES && newest.abis.length === NEWEST_VERSIONS) {
      const before = { block_num: { _lte: block }, global_sequence: { _lt: sequence } }
      earlier = (await this.versions(contract, before, CANDIDATES)).abis
    }
    for (const version of earlier.slice(0, CANDIDATES))
      yield await this.codec(version.abi_hash, () => this.definition(contract, version))
  }

  private versions(contract: string, before: object, limit: number): Promise<Versions> {
    return this.context.ask(VERSIONS, { chain: this.context.chain, contract, before, limit })
  }

  private async definition(contract: string, { block_num: block, abi_hash: hash }: Version): Promise<AbiDefinition> {
    const variables = { chain: this.context.chain, contract, block, hash }
    const { abis } = await this.context.ask<{ abis: { abi: AbiDefinition | null }[] }>(DEFINITION, variables)
    return abis[0]?.abi ?? { version: '' }
  }

  private async codec(key: string | AbiDefinition, read: () => Promise<AbiDefinition>): Promise<ActionCodec> {
    const codec = this.codecs.get(key) ?? new ActionCodec(await read())
    this.codecs.set(key, codec)
    return codec
  }
}
