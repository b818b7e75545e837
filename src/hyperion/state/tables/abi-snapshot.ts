import { Refusal } from '../../../runtime/refusal.js'
import { boolean, integer, LAST_BLOCK, name, optional } from '../../api/parameters.js'
import { defineRoute } from '../../api/route.js'
import { json } from '../../api/schema.js'

interface Version {
  block_num: number
  abi: object | null
  decode_error: string | null
  assumed: boolean
  disproved: boolean
}

// An assumed version stands before all that happens in its block.
const QUERY = `query HyperionAbi($chain: String!, $contract: String!, $block: Int!) {
  abis(
    where: {chain: {_eq: $chain}, contract: {_eq: $contract}, block_num: {_lte: $block}}
    order_by: [{block_num: desc}, {assumed: asc}, {global_sequence: desc}], limit: 1
  ) { block_num abi decode_error assumed disproved }
}`

export const getAbiSnapshot = defineRoute({
  path: '/v2/history/get_abi_snapshot',
  methods: ['GET'],
  summary: "A contract's ABI at the end of a block",
  description: 'Any whitelist entry for the contract stores its ABIs.',
  parameters: {
    contract: { ...name('The contract.'), example: 'eosio.token' },
    block: optional(integer('By default, the newest that is stored.', { cutTo: LAST_BLOCK }), LAST_BLOCK),
    fetch: optional(boolean('Adds the ABI. So does false, with which @wharfkit/hyperion requires it.')),
  },
  answer: json.object(
    { present: json.boolean('Whether the contract had an ABI.') },
    {
      block_num: json.integer('Where it was set. For one from before the first stored block, that block.'),
      abi: json.anything('The ABI, if fetch is given.'),
      error: json.string('Why none is present.'),
    },
  ),
  async handle({ contract, block: asked, fetch }, context) {
    const stored = await context.stored()
    const block = Math.min(asked, stored.position.lastBlock)
    const { abis } = await context.ask<{ abis: Version[] }>(QUERY, { chain: context.chain, contract, block })
    const [version] = abis
    // A setabi may lie in any block that is lacking since then, and an assumed version has yet to be checked.
    const entries = stored.requireContract(contract, { first: version?.block_num ?? 0, last: block })
    if (version?.assumed && !entries.some(({ isReady }) => isReady))
      throw new Refusal('not-ready', `the whitelist entry for '${contract}' is not ready: its ABI is yet to be checked`)
    if (version ? version.disproved : !stored.reachesGenesis(entries)) {
      throw new Refusal(
        'history-incomplete',
        `the ABI of ${contract} at block ${block} was set before its first stored block, and is not known: ` +
          'its whitelist entry needs an earlier start_block',
      )
    }
    if (!version?.abi)
      return { present: false, error: version?.decode_error ?? `${contract} had no ABI at block ${block}` }
    return { present: true, block_num: version.block_num, ...(fetch !== undefined && { abi: version.abi }) }
  },
})
