import { type FeedContent, type FeedSource, readFeedWithFailures } from '../../feed/feed.js'
import { type FailedRead, retried } from '../../feed/retries.js'
import { Refusal } from '../../runtime/refusal.js'
import { readChainIds } from '../../store/catalog/chain-ids.js'
import { dataJson } from '../failures.js'
import type { Selected } from '../query-tree.js'
import type { AskedField, QueryTimer } from '../slow/query-timer.js'
import { compileEventContent, listsOf } from '../sql/live/events.js'
import type { Statement } from '../sql/statement.js'

/** Compiles the `events` field, and returns the reader of its events. */
export function compileEvents(
  newStatement: () => Statement,
  field: Selected,
  source: FeedSource,
  timer: QueryTimer,
): (signal: AbortSignal) => AsyncGenerator<string | FailedRead> {
  const { args, children } = field
  const chain = (args.chain ?? source.chain) as string
  if (Number(args.from_block) < 0) throw new Refusal('validation-failed', 'from_block must not be negative')
  const [content, lists] = [timedContent(newStatement, field, chain, timer), listsOf(field)]
  const start =
    typeof args.after === 'string'
      ? { after: args.after }
      : typeof args.from_block === 'number'
        ? { block: args.from_block }
        : 'head'

  return async function* (signal) {
    // The server's own chain may be yet to start. For any other, waiting would hide a typing error.
    if (chain !== source.chain) yield* retried(() => expectChain(source, chain, signal), signal)
    const [irreversibleOnly, marksStart] = [args.irreversible_only === true, args.mark_start === true]
    const request = { start, irreversibleOnly, marksStart, content } as const
    for await (const step of readFeedWithFailures({ ...source, chain }, request, signal)) {
      if (step.type === 'failure') {
        yield step
        continue
      }
      const { content: found, ...event } = step
      const plain: Record<string, unknown> = { ...event, __typename: 'event' }
      const jsonOf = (child: Selected): string =>
        lists.includes(child) ? (found?.[lists.indexOf(child)] ?? '[]') : JSON.stringify(plain[child.name])
      const fields = children.map((child) => `"${child.alias}":${jsonOf(child)}`)
      yield dataJson([[field.alias, `{${fields.join()}}`]])
    }
  }
}

/** Each search has one time limit for all its statements, and so has the read of each block. */
export function timedContent(
  newStatement: () => Statement,
  field: Selected,
  chain: string,
  timer: QueryTimer,
): FeedContent<string[]> {
  const asked: AskedField = { kind: 'events', relation: newStatement().relation('actions'), field }
  const content = compileEventContent(newStatement, field, chain)
  return {
    ...content,
    find: (snapshot, range, count) => timer.timed(asked, (query) => content.find(query, range, count))(snapshot),
    read: (snapshot, block) => timer.timed(asked, (query) => content.read(query, block))(snapshot),
  }
}

async function expectChain({ pool }: FeedSource, chain: string, signal: AbortSignal): Promise<void> {
  const names = (await pool.readCurrent(readChainIds, signal)).map(({ chain_name }) => chain_name)
  if (!names.includes(chain))
    throw new Refusal(
      'not-found',
      `there is no chain ${JSON.stringify(chain)} here (there is: ${names.join(', ') || 'none'})`,
    )
}
