import { isName } from '../../antelope/name.js'
import { blockOrTime, boolean, choice, integer, list, name, optional, type Parameter, sort } from '../api/parameters.js'
import { defineRoute } from '../api/route.js'
import { json } from '../api/schema.js'
import { LISTED_ACTION, listedAction, SIMPLE_ACTION, simpleAction } from './action.js'
import { FILTER_KEYS, readFilters } from './filters/filters.js'
import { findActions } from './find-actions.js'
import { TOTAL, track } from './total.js'
import type { ActionName } from './where.js'

export const actionName: Parameter<ActionName> = {
  description: 'Only these actions: contract:action, with commas between several. Either side may be *.',
  schema: json.string(),
  expects: 'contract:action, with a name or * on either side',
  parse(given) {
    const sides = given.split(':')
    const [contract, action] = sides.map((side) => (side === '*' ? undefined : side))
    const isValid = sides.length === 2 && sides.every((side) => side === '*' || isName(side))
    return isValid ? { contract, action } : undefined
  },
}

export const getActions = defineRoute({
  path: '/v2/history/get_actions',
  methods: ['GET'],
  summary: 'Search the actions',
  description: 'The whitelisted actions that match all the filters, in the order of execution or its reverse.',
  parameters: {
    account: { ...optional(name('An account that authorised the action, ran it or was notified.')), example: 'alice' },
    filter: optional(list(actionName)),
    limit: optional(integer('How many to give.', { max: 1000 }), 10),
    skip: optional(integer('How many to pass over.', { max: 10_000 }), 0),
    sort: optional(sort('The order, by global sequence.'), 'desc'),
    after: optional(blockOrTime('The first block or time.')),
    before: optional(blockOrTime('The last block or time.')),
    track,
    checkLib: optional(boolean('Fill in `lib`.'), false),
    noBinary: optional(boolean('Cut each text of the data that is over 256 characters to its first 32.'), false),
    simple: optional(boolean('Give `simple_actions` in place of `actions`.'), false),
    match_operator: optional(
      choice('Whether transfer.memo needs any of its words, or all.', { or: 'or', and: 'and' }),
      'or',
    ),
  },
  otherKeys: FILTER_KEYS,
  answer: json.object(
    { cached: json.boolean('Always false: no answer is stale.'), lib: json.integer('0 without checkLib.') },
    { total: TOTAL, actions: json.array(LISTED_ACTION), simple_actions: json.array(SIMPLE_ACTION) },
  ),
  async handle({ filter, checkLib, noBinary, simple, match_operator, ...search }, context, otherKeys) {
    const filters = readFilters(otherKeys, match_operator === 'and')
    const { rows, total, lib } = await findActions(context, { ...search, names: filter, filters })
    const actions = simple
      ? { simple_actions: rows.map((row) => simpleAction(row, noBinary, checkLib ? lib : undefined)) }
      : { actions: rows.map((row) => listedAction(row, noBinary)) }
    return { cached: false, lib: checkLib ? lib : 0, total, ...actions }
  },
})
