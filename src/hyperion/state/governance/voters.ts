import type { Context } from '../../api/context.js'
import { boolean, integer, list, name, optional } from '../../api/parameters.js'
import { defineRoute } from '../../api/route.js'
import { json } from '../../api/schema.js'
import { requireLoaded } from '../loaded.js'
import { lastNameFirst, readUnsorted, sortableField } from '../ranking.js'

interface VoterRow {
  block_num: number
  data: { owner: string; last_vote_weight: number }
}

interface Asked {
  producer: string[] | undefined
  proxy: boolean
  limit: number
  skip: number
}

const TYPED_PATHS = ['owner', 'producers', 'is_proxy', 'last_vote_weight']

async function sortedByPostgres(context: Context, field: string, { producer, proxy, limit, skip }: Asked) {
  const query = `query HyperionVoters($where: ${field}_bool_exp!, $limit: Int!, $skip: Int!) {
    rows: ${field}(where: $where, order_by: {data: {last_vote_weight: desc}}, limit: $limit, offset: $skip) {
      block_num data { owner last_vote_weight }
    }
  }`
  const data = {
    last_vote_weight: { _is_null: false },
    ...(producer && { producers: { _contains: producer } }),
    ...(proxy && { is_proxy: { _eq: true } }),
  }
  const where = { chain: { _eq: context.chain }, data }
  return (await context.ask<{ rows: VoterRow[] }>(query, { where, limit, skip })).rows
}

async function sortedInMemory(context: Context, { producer, proxy, limit, skip }: Asked) {
  const where = {
    chain: { _eq: context.chain },
    contract: { _eq: 'eosio' },
    table: { _eq: 'voters' },
    data: { _contains: { ...(producer && { producers: producer }), ...(proxy && { is_proxy: true }) } },
  }
  const remedy =
    `the whitelist needs the entry {chain: ${context.chain}, contract: 'eosio', tables: ['voters']}, ` +
    'with an index on last_vote_weight in its mapping'
  const rows = await readUnsorted<VoterRow>(context, 'block_num data', where, remedy)
  return rows
    .filter(({ data }) => typeof data.last_vote_weight === 'number')
    .sort(({ data: a }, { data: b }) => b.last_vote_weight - a.last_vote_weight || lastNameFirst(a.owner, b.owner))
    .slice(skip, skip + limit)
}

export const getVoters = defineRoute({
  path: '/v2/state/get_voters',
  methods: ['GET'],
  summary: 'Voters, the heaviest first',
  description: 'The rows of the table voters of eosio.',
  parameters: {
    producer: optional(list(name('Only those who vote for all of these producers themselves, not through a proxy.'))),
    proxy: optional(boolean('If true, only registered proxies.'), false),
    limit: optional(integer('How many voters to give.', { cutTo: 100 }), 10),
    skip: optional(integer('How many to pass over first.', { max: 1_000_000 }), 0),
  },
  answer: json.object({
    voters: json.array(
      json.object({
        account: json.string(),
        weight: json.number('Its last_vote_weight.'),
        last_vote: json.integer("The block of its row's last change. For a row that was loaded over RPC, a later one."),
      }),
    ),
  }),
  async handle(asked, context) {
    await requireLoaded(context, { contract: 'eosio', table: 'voters', scope: 'eosio' })
    const field = sortableField(context, 'eosio', 'voters', TYPED_PATHS)
    const rows = await (field ? sortedByPostgres(context, field, asked) : sortedInMemory(context, asked))
    return {
      voters: rows.map(({ block_num, data }) => ({
        account: data.owner,
        weight: data.last_vote_weight,
        last_vote: block_num,
      })),
    }
  },
})
