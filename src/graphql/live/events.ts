import { type FeedContent, type FeedSource, readFeedWithFailures } from '../../feed/feed.js'
import { type FailedRead, retried } from '../../feed/retries.js'
import { Refusal } from '../../runtime/refusal.js'
import { dataJson } from '../failures.js'
import { TYPES } from '../model/column-types.js'
import type { Selected } from '../query-tree.js'
import { rowsWhere } from '../sql/conditions.js'
import { listJson } from '../sql/results.js'
import type { Statement } from '../sql/statement.js'
import { pinnedValues } from './dependencies.js'

const PARTS = ['actions', 'table_deltas']

/** Compiles the `events` field, and returns the reader of its events. */
export function compileEvents(
  newStatement: () => Statement,
  field: Selected,
  source: FeedSource,
): (signal: AbortSignal) => AsyncGenerator<string | FailedRead> {
  const { args, children } = field
  const chain = (args.chain ?? source.chain) as string
  if (Number(args.from_block) < 0) throw new Refusal('validation-failed', 'from_block must not be negative')
  // In both statements the first parameters are block numbers, which are filled in for each run.
  const [finding, reading] = [newStatement(), newStatement()]
  const [first, last, most] = [0, 0, 0].map((value) => finding.value(TYPES.integer, value))
  const matching = PARTS.map(
    (part) => `(
    SELECT DISTINCT block_num FROM public.${part} m
    WHERE chain = ${finding.value(TYPES.text, chain)} AND block_num BETWEEN ${first} AND ${last} AND ${rowsWhere(finding, finding.relation(part), 'm', args[part])}
    ORDER BY block_num LIMIT ${most})`,
  )
  const [block, ofChain] = [reading.value(TYPES.integer, 0), reading.value(TYPES.text, chain)]
  const lists = children.filter(({ name }) => PARTS.includes(name))
  const json = lists.map(({ name, children }) => {
    const inOrder = { where: args[name], order_by: name === 'actions' ? [{ global_sequence: 'asc' }] : [] }
    return listJson(
      reading,
      reading.relation(name),
      { args: inOrder, children },
      { and: (row) => `${row}.chain = ${ofChain} AND ${row}.block_num = ${block}` },
    )
  })
  const contracts = PARTS.map((part) => pinnedValues(args[part], 'contract'))
  const content: FeedContent<string[]> = {
    contracts: contracts.every(Boolean) ? contracts.flatMap((some) => [...(some ?? [])]) : undefined,
    async find(query, range, limit) {
      const rows = await query<{ block_num: number }>(`${matching.join(' UNION ')} ORDER BY block_num LIMIT ${most}`, [
        range.first,
        range.last,
        limit,
        ...finding.values.slice(3),
      ])
      return rows.map(({ block_num }) => block_num)
    },
    async read(query, num) {
      const [row] = await query<{ lists: string[] }>(
        `SELECT ARRAY[${json.join()}]::text[] AS lists, ${block}, ${ofChain}`,
        [num, ...reading.values.slice(1)],
      )
      return row?.lists ?? []
    },
  }
  const start =
    typeof args.after === 'string'
      ? { after: args.after }
      : typeof args.from_block === 'number'
        ? { block: args.from_block }
        : 'head'

  return async function* (signal) {
    // The server's own chain may be yet to start. For any other, waiting would hide a slip of the pen.
    if (chain !== source.chain) yield* retried(() => expectChain(source, chain, signal), signal)
    const request = { start, irreversibleOnly: args.irreversible_only === true, content } as const
    for await (const step of readFeedWithFailures({ ...source, chain }, request, signal)) {
      if (step.type === 'failure') {
        yield step
        continue
      }
      const { content: found, ...event } = step
      const plain: Record<string, unknown> = { ...event, __typename: 'event' }
      const fields = children.map(
        (child) =>
          `"${child.alias}":${lists.includes(child) ? (found?.[lists.indexOf(child)] ?? '[]') : JSON.stringify(plain[child.name])}`,
      )
      yield dataJson([[field.alias, `{${fields.join()}}`]])
    }
  }
}

async function expectChain({ pool }: FeedSource, chain: string, signal: AbortSignal): Promise<void> {
  const rows = await pool.readCurrent(
    (query) => query<{ chain_name: string }>('SELECT chain_name FROM public.chains ORDER BY 1'),
    signal,
  )
  const names = rows.map(({ chain_name }) => chain_name)
  if (!names.includes(chain))
    throw new Refusal(
      'not-found',
      `there is no chain ${JSON.stringify(chain)} here (there is: ${names.join(', ') || 'none'})`,
    )
}
