import type { Query } from '../../postgres/read-pool.js'
import type { Change } from '../../store/changes/changes.js'
import { type ChainBlocks, readDroppedBlocks, readNewestFork } from '../../store/changes/positions.js'
import { readingApp } from '../sql/app-tables.js'
import type { LiveField } from '../sql/live/live-field.js'
import { areFew, type PartField, readChangedRows, readSharedPart, sharedParts } from '../sql/live/parts.js'
import { type CompiledField, readField, statementFor } from '../sql/root-fields.js'
import { KeptAggregate } from './kept/kept-aggregate.js'
import { KeptList } from './kept/kept-list.js'
import type { KeptResult, Outcome, Part } from './kept/kept-result.js'
import { type Interest, TouchedBlocks } from './touched-blocks.js'

/** How a result is to be brought up to date. */
export interface Step {
  result: LiveResult
  /** Set if it reads only these blocks. */
  blocks?: ChainBlocks[]
  touched: TouchedBlocks
  /** Set if it can share its statements with the steps that have the same shape and blocks. */
  shape?: string | undefined
}

/** One live query's result, and the cheapest way to bring it up to date. */
export class LiveResult {
  private readonly interest: Interest
  private touched = new TouchedBlocks()
  isShared: boolean
  private alone: { kept: KeptResult; part: PartField } | { plain: CompiledField } | undefined
  /** The newest fork that what is kept has taken into account. */
  private fork = '0'

  constructor(private readonly field: LiveField) {
    this.interest = { isState: field.isState, readsFinality: field.compiled.expression.includes('irreversible') }
    this.isShared = field.isShared
    this.forget()
  }

  hear(change: Change | 'everything'): void {
    if (!this.isShared) this.touched.hear(change, this.interest)
  }

  /** The next step reads the whole. */
  forget(): void {
    this.touched.isEverywhere = true
  }

  nextStep(): Step {
    const { touched, alone } = this
    const whole = { result: this, touched }
    if (this.isShared) return { ...whole, shape: this.field.compiled.expression }
    if (touched.isEverywhere || !alone || !('kept' in alone)) return whole
    const blocks = alone.kept.blocksToRead(touched.parts)
    if (blocks?.every(areFew)) return { ...whole, blocks, shape: alone.part.shape }
    return blocks && !this.field.isState ? { ...whole, blocks } : whole
  }

  /** What is heard from now on is for the step after. */
  begin(): void {
    if (!this.isShared) this.touched = new TouchedBlocks()
  }

  /** Takes one step, or several that can share. A result whose outcome is 'unknown' needs a further one. */
  static async take(snapshot: Query, steps: Step[]): Promise<Outcome[]> {
    const { result, blocks, shape } = steps[0] as Step
    const query = readingApp(snapshot, result.field.compiled.dependencies)
    if (blocks) return LiveResult.readParts(query, steps, blocks)
    if (!shape) return [{ json: await result.readWhole(query) }]
    const { text, values } = statementFor(steps.map(({ result }) => result.field.compiled))
    const rows = await query<{ json: string | null }>(text, values)
    return steps.map(({ result }, index) => {
      const json = rows[index]?.json
      if (!json) result.isShared = false
      return json ? { json } : 'unknown'
    })
  }

  private async readWhole(query: Query): Promise<string> {
    this.alone ??= keep(this.field)
    if ('plain' in this.alone) return readField(query, this.alone.plain)
    if (!this.field.isState) this.fork = await readNewestFork(query)
    return this.alone.kept.read(query)
  }

  private static async readParts(query: Query, steps: Step[], wanted: ChainBlocks[]): Promise<Outcome[]> {
    const { isState } = (steps[0] as Step).result.field
    const forks = isState ? undefined : await forksSince(query, new Set(steps.map(({ result }) => result.fork)))
    const current = steps.filter(({ result }) => !forks?.dropped.has(result.fork))
    const kept = current.map(({ result }) => result.alone as { kept: KeptResult; part: PartField })
    const parts = current.map((): Part[] => [])
    for (const blocks of kept[0] ? wanted.flatMap((some) => sharedParts(query, some)) : []) {
      const fields = kept.map(({ part }) => part)
      const texts = areFew(blocks)
        ? await readSharedPart(query, fields, blocks)
        : [await readField(query, (fields[0] as PartField).within(blocks))]
      const changedRows = isState ? await readChangedRows(query, blocks) : undefined
      for (const [index, json] of texts.entries()) parts[index]?.push({ blocks, json, changedRows })
    }
    return steps.map((step) => {
      const { result, touched } = step
      const index = current.indexOf(step)
      const outcome = kept[index]?.kept.replace(parts[index] as Part[], touched.irreversible)
      if (outcome === 'unknown') result.forget()
      if (outcome) return outcome
      // The rows of two branches must not meet in one result, and the fork's announcement may be still on its way.
      for (const blocks of [...wanted, ...(forks?.dropped.get(result.fork) ?? [])]) result.touched.add(blocks)
      result.fork = forks?.newest ?? result.fork
      return 'unknown'
    })
  }
}

function keep(field: LiveField): { kept: KeptResult; part: PartField } | { plain: CompiledField } {
  const form = field.alone()
  if ('list' in form) return { kept: new KeptList(form.list), part: form.list.part }
  return 'aggregate' in form ? { kept: new KeptAggregate(form.aggregate), part: form.aggregate.part } : form
}

/** The newest fork, and for each of the older ones, the blocks that have been dropped since. */
async function forksSince(
  query: Query,
  forks: Set<string>,
): Promise<{ newest: string; dropped: Map<string, ChainBlocks[]> }> {
  const newest = await readNewestFork(query)
  const dropped = new Map<string, ChainBlocks[]>()
  for (const fork of forks) if (fork !== newest) dropped.set(fork, await readDroppedBlocks(query, fork))
  return { newest, dropped }
}
