import { expect, test } from 'vitest'
import { wantedBlocks } from '../../src/feed/plugins/wanted-blocks.js'
import { readBlockContent } from '../../src/store/feed/block-content.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'

const BLOCKS = 'SELECT block_num FROM actions UNION SELECT block_num FROM table_deltas ORDER BY block_num'
const ODD_TEXT = `E'\\x1f\\x1e\\x1a "é😀" \\\\ \\n'`

const replay = (query, blocks) =>
  wantedBlocks('l1', { actions: [['*', '*']], table_deltas: [['*', '*']] }).readAll(query, blocks)

async function expectPublicRows(query) {
  const blocks = (await query(BLOCKS)).map(({ block_num }) => block_num)
  expect(blocks).not.toEqual([])
  for (const [index, { actions, table_deltas }] of (await replay(query, blocks)).entries()) {
    const expected = await readBlockContent(query, 'l1', blocks[index])
    expect({ actions, table_deltas }).toStrictEqual(expected)
    expect(JSON.stringify({ actions, table_deltas })).toBe(JSON.stringify(expected))
  }
}

test.skipIf(lacksRecordings())('a replay gives the rows of the public relations, on a recording', async (context) => {
  const { node, index, query } = await replayRig(context, 'accounts')
  await index({ to: node.head })
  await expectPublicRows(query)
})

test('a replay gives the rows of the public relations, in each form that they may be stored in', async (context) => {
  const { index, query } = await devRig(context, { blocks: 12 })
  await index({ to: 12 })
  const changes = [
    `"timestamp" = '2024-02-29 23:59:59.123999+00', parent = 9007199254740993, receiver = 'other'`,
    `"authorization" = '', auth_sequence = '', context_free = true, console = ''`,
    `"authorization" = 'a@active,b@owner', auth_sequence = 'a=1,b=18446744073709551615', context_free = NULL`,
    `auth_sequence = NULL, recv_sequence = NULL, code_sequence = NULL, abi_sequence = NULL, console = NULL`,
    `act_digest = NULL, notified_list = 'a,b', notifications = '2=,3', notification_details = NULL`,
    `notified_list = 'a,b', notifications = '2=7,3=8', notification_details = '{"3": {"console": "", "x": null}}'`,
    `notified_list = NULL, notified = '{"a,b",""}', notifications = '2=7,3=8'`,
    `notified_list = NULL, notified = '{a}', notifications = NULL, creator_action_ordinal = NULL`,
    `notified_list = NULL, notifications = NULL, creator_action_ordinal = NULL`,
    `notified_list = '', notifications = ''`,
    `raw = '', return_value = 'null', account_ram_deltas = '[{"account": "a", "delta": -1}]', account_disk_deltas = '[]'`,
    `raw = '\\x001f', decode_error = ${ODD_TEXT}, console = ${ODD_TEXT}, return_value = to_jsonb(${ODD_TEXT}::text),
     data = jsonb_build_object(${ODD_TEXT}::text, 1.50, '__proto__', 1e30)`,
  ]
  for (const [place, change] of changes.entries()) {
    const row = `SELECT global_sequence FROM actions ORDER BY 1 OFFSET ${place} LIMIT 1`
    const changed = await query(`UPDATE internal.actions SET ${change} WHERE global_sequence = (${row}) RETURNING 1`)
    expect(changed).toHaveLength(1)
  }
  await query(`UPDATE table_deltas SET payer = NULL, raw = '', primary_key = '' WHERE block_num % 3 = 0`)
  await query(`UPDATE table_deltas SET payer = '', raw = '\\x1e', present = false, primary_key = ${ODD_TEXT},
    decode_error = ${ODD_TEXT} WHERE block_num % 3 = 1`)
  await expectPublicRows(query)

  const [{ block_num }] = await query(`UPDATE internal.actions SET action = ${ODD_TEXT} RETURNING block_num`)
  const [spoilt] = await replay(query, [block_num])
  expect(() => spoilt.actions).toThrow('a control character in a name')
})
