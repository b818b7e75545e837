import type { Logger } from 'pino'
import { DEV_CHAIN_ID } from '../devchain/dev-chain.js'
import type { ReadPool } from '../postgres/read-pool.js'
import { type Model, memberOf, type Relation, relationshipOf } from './model/model.js'
import type { Arguments, Selected } from './query-tree.js'
import { given } from './sql/conditions.js'

/** The chains that a query reads unless it names others. Undefined: all. */
export type Shown = string[] | undefined

interface StoredChain {
  chain_name: string
  chain_id: string
}

/**
 * Keeps made-up rows apart from real ones. `npm start` and a user's own chain share one database, so a server of
 * the simulated chain shows that alone, and any other server shows every chain but the simulated one.
 *
 * The chains are compiled into each statement as values, which lets Postgres pass over whole partitions, and costs
 * nothing where none is left out. So what is running must be compiled again when they change.
 */
export class ShownChains {
  private shown: Shown
  private isKnown = false
  private readonly listeners = new Set<() => void>()

  constructor(
    private readonly pool: ReadPool,
    private readonly own: string,
    private readonly log: Logger,
  ) {}

  async update(): Promise<void> {
    this.take(await this.read())
  }

  /** To be awaited before each read, since the server may have started while Postgres was away. */
  async known(signal?: AbortSignal): Promise<void> {
    if (this.isKnown) return
    const stored = await this.read(signal)
    if (!this.isKnown) this.take(stored)
  }

  /** Compiles at once. The function that it returns gives the result, which is compiled again if it is outdated. */
  compiled<Result>(compile: (shown: Shown) => Result): () => Result {
    let last = { shown: this.shown, result: compile(this.shown) }
    return () => {
      if (last.shown !== this.shown) last = { shown: this.shown, result: compile(this.shown) }
      return last.result
    }
  }

  /** Returns the function that stops listening. */
  onChange(listener: () => void): () => void {
    this.listeners.add(listener)
    return () => this.listeners.delete(listener)
  }

  private read(signal?: AbortSignal): Promise<StoredChain[]> {
    return this.pool.readCurrent(
      (query) => query<StoredChain>('SELECT chain_name, chain_id FROM public.chains ORDER BY 1'),
      signal,
    )
  }

  private take(stored: StoredChain[]): void {
    const names = stored.map(({ chain_name }) => chain_name)
    const simulated = stored.filter(({ chain_id }) => chain_id === DEV_CHAIN_ID).map(({ chain_name }) => chain_name)
    const leftOut = simulated.includes(this.own) ? names.filter((name) => name !== this.own) : simulated
    const kept = new Set([this.own, ...names.filter((name) => !leftOut.includes(name))])
    const shown = leftOut.length > 0 ? [...kept] : undefined
    this.isKnown = true
    if (JSON.stringify(shown) === JSON.stringify(this.shown)) return
    this.shown = shown
    if (shown)
      this.log.info(`simulated and real rows are kept apart: GraphQL gives ${leftOut.join(', ')} only where named`)
    for (const listener of this.listeners) listener()
  }
}

/** A root field, held to the chains that are shown and those that it names. Its relationships never leave a chain. */
export function limitedTo(shown: Shown, model: Model, relation: Relation, field: Selected): Selected {
  const column = chainColumn(relation)
  if (!shown || !column) return field
  const where = (field.args.where ?? {}) as Arguments
  const chains = new Set([...shown, ...namedChains(model, relation, where)])
  const conditions = [...((where._and ?? []) as unknown[]), { [column]: { _in: [...chains] } }]
  return { ...field, args: { ...field.args, where: { ...where, _and: conditions } } }
}

const chainColumn = (relation: Relation): string | undefined =>
  ['chain', 'chain_name'].find((name) => memberOf(relation, name))

function namedChains(model: Model, relation: Relation, where: unknown): string[] {
  return given(where).flatMap(([key, value]): string[] => {
    if (key === '_and' || key === '_or') return (value as unknown[]).flatMap((one) => namedChains(model, relation, one))
    if (key === chainColumn(relation)) {
      const { _eq, _in } = value as { _eq?: string | null; _in?: string[] | null }
      return [_eq ?? [], _in ?? []].flat()
    }
    const target = model.get(relationshipOf(relation, key)?.target ?? '')
    return target ? namedChains(model, target, value) : []
  })
}
