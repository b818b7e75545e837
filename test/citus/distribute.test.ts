import { describe, expect, test } from 'vitest'
import { lacksRecordings } from '../support/node/recordings.js'
import { replayRig } from '../support/rig.js'

describe.skipIf(lacksRecordings())('shipgraph distribute', () => {
  test('an empty database, which is then filled', async (context) => {
    const rig = await replayRig(context, 'tour', { env: { PARTITION_SIZE: '50' } })
    await rig.index({ from: 1, to: 115 })
    expect(await rig.check()).toBe('')
  })
  test('a full', async (context) => {
    const rig = await replayRig(context, 'tour', { distributed: false, env: { PARTITION_SIZE: '50' } })
    await rig.index({ from: 1, to: 115 })
    console.log(await rig.must('distribute'))
    expect(await rig.check()).toBe('')
    for (const s of [
      'DELETE FROM actions',
      `UPDATE actions SET data = '{}' WHERE block_num = 16`,
      `insert into actions (chain) values ('x')`,
    ])
      console.log(await rig.query(s).catch((e) => e.message))
    console.log(
      await rig
        .query(
          `select pg_describe_object(classid,objid,0) from pg_dist_object where classid not in ('pg_proc'::regclass)  and pg_describe_object(classid,objid,0) !~ 'partitions\\.'`,
        )
        .catch((e) => e.message),
    )
  })
})
