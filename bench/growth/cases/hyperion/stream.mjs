// Replays of Hyperion's stream.
import { both, has, is, isTransfer, NOBODY, some } from '../terms.mjs'

const actions = (fields, expected) => ({ event: 'action_stream_request', fields, expected })
const deltas = (fields, expected) => ({ event: 'delta_stream_request', fields, expected })
const fromGenesis = { start_from: 1 }
const filtered = (field, value) => ({ ...fromGenesis, filters: [{ field, value }] })

export const HYPERION_REPLAYS = {
  'a quiet name': () => actions({ ...fromGenesis, action: 'create' }, 2),
  'an account that never appears': () => actions({ ...fromGenesis, account: NOBODY }, 0),
  'a filter with no match': () => actions(filtered('@transfer.to', NOBODY), 0),
  'a rare value': ({ memo, count }) => actions(filtered('act.data.memo', memo), some(count(has('memo', memo)))),
  "a user's deposits in ten blocks": ({ user, middle, middleEnd, count }) =>
    actions(
      {
        ...filtered('@transfer.to', user),
        contract: 'eosio.token',
        start_from: middle.block,
        read_until: middleEnd.block,
      },
      count(both(isTransfer, has('to', user)), middle.block, middleEnd.block),
    ),
  'a contract in one block, by time': ({ middle, count }) =>
    actions(
      { contract: 'collectibles', start_from: middle.time, read_until: middle.time },
      some(count(is('collectibles'), middle.block, middle.block)),
    ),
  'a quiet table': () => deltas({ ...fromGenesis, code: 'eosio.token', table: 'stat' }, 11),
  'a scope that never appears': () => deltas({ ...fromGenesis, code: 'ore.token', scope: NOBODY }, 0),
}
