import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { storeRanges } from '../../janitor/index-range.js'
import {
  findForked,
  findMissing,
  findSnapshots,
  type ScanOptions,
  scanRange,
} from '../../janitor/inspect/block-scan.js'
import { messageOf, UsageError } from '../../runtime/errors.js'
import { type Range, Ranges } from '../../runtime/ranges.js'
import { printable } from '../../runtime/redact.js'
import { readTextFile } from '../../runtime/text-files.js'
import { readProgress } from '../../store/progress/progress.js'
import { describeSnapshot, listSnapshots } from '../../store/state/snapshots.js'
import type { Context } from '../context.js'

type Options = ScanOptions & { outFile?: string }

/** A line of a report, in Hyperion's form. */
interface Reported {
  start: number
  end: number
  count?: number
  ids?: string[]
}

const PATIENCE_MS = 60_000

export async function quickScan(context: Context, chain: string, options: Options): Promise<void> {
  const { range, missing } = await countBlocks(context, chain, options)
  save(context, prefixOf(chain, range, options), 'missing', reportOf(missing))
  for (const snapshot of listSnapshots(await readProgress(await context.connect(), chain))) {
    if (snapshot.block_num >= range.first && snapshot.block_num <= range.last)
      context.print(`note: ${describeSnapshot(snapshot)}`)
  }
}

export async function scan(context: Context, name: string, options: Options): Promise<void> {
  const { range, missing } = await countBlocks(context, name, options)
  const [chain, prefix] = [await context.chain(PATIENCE_MS), prefixOf(name, range, options)]
  const { replaceable, notes } = await findSnapshots(chain, range, context.signal)
  save(context, prefix, 'missing', reportOf(missing.plus(Ranges.ofBlocks(replaceable.map((one) => one.block_num)))))
  const forked = await findForked(chain, range, options.batch, context.signal)
  save(
    context,
    prefix,
    'forked',
    forked.map(({ first, last, ids }) => ({ start: first, end: last, ids })),
  )
  for (const note of notes) context.print(`note: ${note}`)
}

async function countBlocks(
  context: Context,
  chain: string,
  options: Options,
): Promise<{ range: Range; missing: Ranges }> {
  const database = await context.indexed(chain)
  const range = await scanRange(database, chain, options)
  if (range.first > range.last) throw new UsageError(`${chain} has no stored blocks between --first and --last`)
  return { range, missing: await findMissing(database, chain, range, options.batch) }
}

const reportOf = ({ parts }: Ranges): Reported[] =>
  parts.map(({ first, last }) => ({ start: first, end: last, count: last - first + 1 }))

export function view(context: Context, file: string): void {
  const report = readReport(file)
  for (const { start, end, ids = [] } of report) {
    context.print(`${start} to ${end} (${end - start + 1} blocks)`)
    for (const id of ids) context.print(`  ${printable(String(id))}`)
  }
  context.print(`${report.length} ranges`)
}

/** Forked and missing blocks have one cure: the node's blocks take the place of whatever is there. */
export async function storeAgain(
  context: Context,
  chain: string,
  file: string,
  { dry }: { dry?: boolean },
): Promise<void> {
  const { tip } = await readProgress(await context.indexed(chain), chain)
  const blocks = Ranges.of(readReport(file).map(({ start, end }) => ({ first: start, last: end })))
  if ((blocks.last ?? 0) > tip)
    throw new UsageError(`${file} names blocks above the tip of ${chain}, ${tip}: scan again`)
  if (!dry && !blocks.isEmpty) await storeRanges(await context.chain(PATIENCE_MS), blocks, true, context.signal)
  context.signal.throwIfAborted()
  context.print(
    blocks.isEmpty ? 'the report is empty' : `blocks ${blocks} ${dry ? 'would be' : 'were'} stored again from the node`,
  )
}

const prefixOf = (chain: string, { first, last }: Range, { outFile }: Options): string =>
  outFile ?? `.repair/${chain}-${first}-${last}`

function save(context: Context, prefix: string, kind: string, report: Reported[]): void {
  const file = `${prefix}-${kind}-blocks.json`
  try {
    mkdirSync(dirname(file), { recursive: true })
    writeFileSync(file, `${JSON.stringify(report, null, 2)}\n`)
  } catch (error) {
    throw new UsageError(`${file} cannot be written (${messageOf(error)}): give another place with --out-file`)
  }
  const blocks = Ranges.of(report.map(({ start, end }) => ({ first: start, last: end })))
  context.print(`${blocks.size} ${kind} blocks${blocks.isEmpty ? '' : ` (${String(blocks).slice(0, 200)})`}: ${file}`)
}

function readReport(file: string): Reported[] {
  const text = readTextFile(file)
  try {
    const report: Reported[] = JSON.parse(text)
    const isRange = ({ start, end, ids = [] }: Reported): boolean =>
      Number.isInteger(start) && Number.isInteger(end) && start > 0 && start <= end && Array.isArray(ids)
    if (report.every(isRange)) return report
  } catch {
    // It is reported below, like any other shape.
  }
  throw new UsageError(
    `${file} is no report: it must be a JSON list of {start, end}, as \`shipgraph repair scan\` writes`,
  )
}
