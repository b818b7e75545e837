import { messageOf } from '../../runtime/errors.js'
import { sleep } from '../../runtime/waiting.js'
import { inConsumerTransaction, markInDoubt, moveCursor, openConsumer } from '../../store/feed/consumers.js'
import { readCursor, writeCursor } from '../../store/feed/cursor.js'
import { type Lease, tryLease } from '../../store/progress/leases.js'
import { readFeed } from '../feed.js'
import { wholeBlocks } from '../whole-blocks.js'
import { type Consumer, type ConsumerContext, type ConsumerEvent, type ConsumerJob, placeOfEvent } from './consumer.js'
import { ConsumerWatch } from './consumer-watch.js'

const LEASE_POLL_MS = 300

/** Feeds a consumer from its stored cursor until the signal aborts. After a failure it goes on from there. */
export async function runConsumer(context: ConsumerContext, consumer: Consumer, signal: AbortSignal): Promise<void> {
  const watch = new ConsumerWatch(context, consumer)
  const usual: ConsumerJob = { task: consumer.name, run: (signal) => consume(context, consumer, watch, signal) }
  while (!signal.aborted) {
    try {
      const { task, run } = (await consumer.nextJob?.(context, watch, signal)) ?? usual
      const work = (lease: Lease): Promise<void> => watch.during(() => run(lease.signal))
      if (await tryLease(context.database, { chain: context.source.chain, task }, work, signal)) continue
      watch.isHeldUp = false
      watch.isWell()
      await sleep(LEASE_POLL_MS, signal)
    } catch (error) {
      if (!signal.aborted) await watch.failed(error, signal)
    }
  }
  await consumer.close?.()
}

async function consume(
  { database, source }: ConsumerContext,
  consumer: Consumer,
  watch: ConsumerWatch,
  signal: AbortSignal,
): Promise<void> {
  const { chain } = source
  const id = { chain, name: consumer.name }
  const stored = await inConsumerTransaction(database, async (transaction) => {
    const row = await openConsumer(transaction, id)
    await watch.calling('in its setup', async () => consumer.setup?.(transaction))
    return row
  })
  watch.startsAfter(stored.cursor ? readCursor(chain, stored.cursor).num : undefined)
  let serial = Number(stored.events)
  const commit = async (event: ConsumerEvent): Promise<void> => {
    const { content, ...header } = event
    const place = placeOfEvent(event)
    if (consumer.hasOutsideEffects && (content || event.type === 'undo'))
      await markInDoubt(database, id, serial, header)
    await inConsumerTransaction(database, async (transaction) => {
      if (!(await moveCursor(transaction, id, serial, event.cursor)))
        throw new Error('its cursor has been moved from elsewhere')
      await watch.calling(place, () => consumer.take(event, transaction, serial))
    }).catch((cause) => {
      throw new Error(`${place}: ${messageOf(cause)}`, { cause })
    })
    serial++
    watch.passed(event.block_num)
  }

  let doubted: ConsumerEvent | undefined = stored.in_doubt ? JSON.parse(stored.in_doubt) : undefined
  // An undo that may have gone out holds, even if the blocks that it took back stand again by now.
  if (doubted?.type === 'undo') return commit(doubted)
  const start = stored.cursor ? { after: stored.cursor } : 'floor'
  const content = { ...wholeBlocks(chain), ignoresDeltas: consumer.ignoresDeltas }
  for await (const event of readFeed(source, { start, irreversibleOnly: false, content }, signal)) {
    // A block that was partly sent, and is not the next any more, needs its undo like one that was sent whole.
    if (doubted && event.type === 'block' && event.cursor !== doubted.cursor) {
      const under = Math.min(doubted.block_num, event.block_num) - 1
      const at = stored.cursor ? readCursor(chain, stored.cursor) : { num: under, id: null }
      const { irreversible_block_num } = event
      await commit({
        type: 'undo',
        cursor: writeCursor(chain, at),
        block_num: at.num,
        block_id: at.id,
        irreversible_block_num,
      })
    }
    doubted = undefined
    await commit(event)
  }
}
