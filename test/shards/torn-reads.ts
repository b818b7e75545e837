// Asks the API for the tip, the state and the history in one request, while `forks` is being stored. Each answer must
// be that of one block: of the recording where the block is canonical, and of one server where a fork drops it.
import { expect, vi } from 'vitest'
import { stateAt } from '../graphql/random/chains.js'
import { post } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { expectedRows, recordingInfo } from '../support/node/recordings.js'
import { SOON } from '../support/waiting.js'

const NEWEST_BLOCKS = 20
const QUERY = `query ($n: Int) {
  sync_status { last_block last_block_id irreversible_block }
  table_rows(where: {block_num: {_neq: $n}}) { contract table scope row_key block_num }
  blocks(order_by: {block_num: desc}, limit: ${NEWEST_BLOCKS}) { block_id irreversible block_num }
  actions_aggregate { aggregate { count } }
  table_deltas_aggregate { aggregate { count } }
}`

let asked = 0
/** No two requests are the same, so none shares another's read. */
const read = (origin) => post(origin, { query: QUERY, variables: { n: -++asked } })

const rowLines = (rows) =>
  rows.map((row) => `${row.contract} ${row.table} ${row.scope} ${row.row_key} ${row.block_num}`).sort()

const pictureOf = (data) => ({
  blocks: data.blocks.map(({ block_id }) => block_id),
  rows: rowLines(data.table_rows),
  actions: data.actions_aggregate.aggregate.count,
  deltas: data.table_deltas_aggregate.aggregate.count,
})

/** What must be seen with each block as the tip, by its id. `reference` is a rig on `forks` and on one server. */
export async function picturesOfForks(reference, cleanUp) {
  const [blocks, actions, deltas] = ['blocks', 'actions', 'table_deltas'].map((name) => expectedRows('forks', name))
  const upTo = (rows, last) => rows.filter(({ block_num }) => block_num <= last)
  const pictures = new Map(
    blocks.map(({ block_id, block_num }) => [
      block_id,
      {
        blocks: upTo(blocks, block_num)
          .slice(-NEWEST_BLOCKS)
          .map(({ block_id }) => block_id)
          .reverse(),
        rows: rowLines(
          stateAt(
            deltas.map((delta) => ({ ...delta, chain: 'l1' })),
            block_num,
          ),
        ),
        actions: upTo(actions, block_num).length,
        deltas: upTo(deltas, block_num).length,
      },
    ]),
  )
  const { node } = reference
  const { origin } = await startApiOn(reference.url, {}, cleanUp)
  const running = reference.start()
  for (const [first, last] of recordingInfo('forks').forks.map((fork) => fork.split('..').map(Number))) {
    for (let num = first; num <= last; num++) {
      while (node.head < num) node.advance()
      await reference.standsAt(num)
      const { data } = await read(origin)
      pictures.set(data.sync_status[0].last_block_id, pictureOf(data))
    }
    node.advance()
  }
  await running.stop()
  return pictures
}

/** Readers that go on until they are stopped. */
export class Readers {
  whole = 0
  torn = []
  /** The codes of the errors, each with its count. */
  failures = {}
  tips = new Set()
  #isStopped = false
  #running

  constructor(origin, pictures, count) {
    this.readOnce = async () => this.#judge(await read(origin), pictures)
    this.#running = Array.from({ length: count }, async () => {
      while (!this.#isStopped) await this.readOnce()
    })
  }

  #judge({ data, errors }, pictures) {
    const code = errors?.[0].extensions.code
    if (code) {
      this.failures[code] = (this.failures[code] ?? 0) + 1
      return
    }
    const [{ last_block, last_block_id, irreversible_block }] = data.sync_status
    try {
      expect(pictureOf(data)).toEqual(pictures.get(last_block_id))
      expect(data.blocks.filter((block) => block.irreversible !== block.block_num <= irreversible_block)).toEqual([])
      this.tips.add(last_block_id)
      this.whole++
    } catch ({ actual, expected }) {
      this.torn.push({ last_block, irreversible_block, actual, expected })
    }
  }

  /** Waits for so many more answers. */
  read(count) {
    const due = this.whole + this.torn.length + count
    return vi.waitUntil(() => this.whole + this.torn.length >= due, { ...SOON, interval: 5 })
  }

  async stop() {
    this.#isStopped = true
    await Promise.all(this.#running)
  }
}
