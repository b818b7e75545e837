// What a database of laps holds, by the recording's own expected rows. The cases take their values from here, and the
// size of the answer that they expect.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { gunzipSync, gzipSync } from 'node:zlib'
import { here } from '../rig.mjs'

const BUSY = here('../../shared/recordings/busy')

function expectedRows(relation) {
  const lines = gunzipSync(readFileSync(join(BUSY, `${relation}.jsonl.gz`))).toString()
  return lines
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line))
}

/** Writes the first blocks of the recording as one of its own. Its first message is the protocol's ABI. */
function writeShortened(folder, info) {
  const messages = gunzipSync(readFileSync(join(BUSY, 'ship.bin.gz')))
  let end = 0
  for (let message = 0; message <= info.last_block; message++) end += 4 + messages.readUInt32LE(end)
  mkdirSync(folder)
  writeFileSync(join(folder, 'ship.bin.gz'), gzipSync(messages.subarray(0, end), { level: 0 }))
  writeFileSync(join(folder, 'recording.json'), JSON.stringify(info))
  return folder
}

/** The busy recording. With `lapBlocks`, a lap has only so many blocks. */
export function readRecording(scratch, lapBlocks) {
  const info = JSON.parse(readFileSync(join(BUSY, 'recording.json'), 'utf8'))
  const lapStart = info.busy_from
  if (lapBlocks) info.last_block = lapStart + lapBlocks - 1
  const actions = expectedRows('actions').filter(({ block_num }) => block_num <= info.last_block)
  const byBlock = Array.from({ length: info.last_block + 1 }, () => [])
  for (const action of actions) byBlock[action.block_num].push(action)
  const lapLength = info.last_block - lapStart + 1
  return {
    folder: lapBlocks ? writeShortened(join(scratch, 'recording'), info) : BUSY,
    contracts: info.contracts,
    lapStart,
    lapLength,
    /** The actions of a block of any lap. Their numbers and ids are those of the first lap. */
    actionsIn: (block) => byBlock[block < lapStart ? block : lapStart + ((block - lapStart) % lapLength)],
    samples: samplesOf(actions.filter(({ block_num }) => block_num >= lapStart)),
  }
}

function samplesOf(lap) {
  const of = (contract, name) => lap.filter((one) => one.contract === contract && one.action === name)
  const miners = new Set(of('mining.game', 'mine').map(({ data }) => data.miner))
  const received = new Map()
  for (const { data } of of('eosio.token', 'transfer'))
    if (miners.has(data.to)) received.set(data.to, (received.get(data.to) ?? 0) + 1)
  const users = [...received.keys()].sort((a, b) => received.get(b) - received.get(a))
  const [user, other] = users
  return {
    /** Players who mine and get transfers, the busiest first. */
    users,
    user,
    other,
    /** The key of the user's row among the miners. */
    userKey: expectedRows('table_rows').find(({ data }) => data.miner === user).row_key,
    owner: of('collectibles', 'mint')[100].data.owner,
    /** These occur in one transaction of each lap. */
    nonce: of('mining.game', 'mine')[500].data.nonce,
    memo: of('eosio.token', 'transfer').find(({ data }) => data.memo.startsWith('order ')).data.memo,
  }
}

/** The history that a database holds now. `liveBlocks` more will come while a subscription is open. */
export async function readHistory(sql, { lapStart, lapLength, actionsIn, samples }, liveBlocks) {
  const [{ last_block: head }] = await sql('SELECT last_block FROM sync_status')
  const laps = Math.floor((head - lapStart + 1) / lapLength)

  /** A block, and in it a `mine` whose transaction has only that and its two children. */
  async function place(block) {
    const [found] = await sql(`
      SELECT block_num AS block, block_id AS id, to_json(b."timestamp") AS time, transaction_id AS transaction,
        global_sequence::text AS sequence
      FROM blocks b JOIN (
        SELECT *, count(*) OVER (PARTITION BY transaction_id) AS size FROM actions WHERE block_num = ${block}
      ) a USING (chain, block_num)
      WHERE block_num = ${block} AND contract = 'mining.game' AND action = 'mine' AND size = 3
      ORDER BY global_sequence LIMIT 1`)
    return found
  }
  const inLap = (lap, offset) => lapStart + lap * lapLength + Math.floor(lapLength / 3) + offset
  const [{ time, sequence }] = await sql(`
    SELECT to_json("timestamp") AS time, (SELECT max(global_sequence)::text FROM actions) AS sequence
    FROM blocks WHERE block_num = ${head}`)

  function sumOver(figureOf, first = 1, last = head) {
    const figures = new Map()
    let total = 0
    for (let block = first; block <= last; block++) {
      const actions = actionsIn(block)
      if (!figures.has(actions)) figures.set(actions, figureOf(actions))
      total += figures.get(actions)
    }
    return total
  }
  return {
    ...samples,
    /** The same place in the first, the middle and the last lap. `middleEnd` is nine blocks after `middle`. */
    early: await place(inLap(0, 0)),
    middle: await place(inLap(laps >> 1, 0)),
    middleEnd: await place(inLap(laps >> 1, 9)),
    late: await place(inLap(laps - 1, 9)),
    head: { block: head, time, sequence },
    /** The first and the last of the blocks to come. */
    coming: [head + 1, head + liveBlocks],
    /** How many actions match, in all blocks or from the first to the last given. */
    count: (matches, first, last) => sumOver((actions) => actions.filter(matches).length, first, last),
    /** How many blocks have an action that matches. */
    blocksWith: (matches, first, last) => sumOver((actions) => Number(actions.some(matches)), first, last),
  }
}
