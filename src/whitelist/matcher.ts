import { actionOf, type Entry, type Rules, tableOf } from './manifest.js'

export interface MatchedAction {
  contract: string
  action: string
  authorization: { actor: string }[]
  notified: string[]
}

/** The decoded data, or undefined if it cannot be decoded. Called only if a `where` needs it. */
type LazyData = () => unknown

class CompiledRules {
  private readonly actions: ReturnType<typeof actionOf>[]
  private readonly tables: { table: string; scopes: Set<string> | undefined }[]
  private readonly accounts: Set<string> | undefined

  constructor(private readonly rules: Rules) {
    this.actions = rules.actions.map(actionOf)
    this.tables = rules.tables
      .map(tableOf)
      .map(({ table, scopes }) => ({ table, scopes: !scopes || scopes.includes('*') ? undefined : new Set(scopes) }))
    this.accounts = rules.accounts ? new Set(rules.accounts) : undefined
  }

  hasAction({ contract, action, authorization, notified }: MatchedAction, data: LazyData): boolean {
    const { accounts } = this
    if (!fits(this.rules.contract, contract)) return false
    if (
      accounts &&
      !authorization.some(({ actor }) => accounts.has(actor)) &&
      !notified.some((name) => accounts.has(name))
    )
      return false
    return this.actions.some((rule) => fits(rule.action, action) && (!rule.where || meetsAny(data(), rule.where)))
  }

  hasRow(contract: string, table: string, scope: string): boolean {
    return (
      fits(this.rules.contract, contract) &&
      this.tables.some((rule) => fits(rule.table, table) && (rule.scopes?.has(scope) ?? true))
    )
  }
}

interface CompiledEntry {
  startBlock: number
  wanted: CompiledRules
  excluded: CompiledRules[]
}

/** Says whether any of some entries wants an action or a row. */
export class Matcher {
  /** Undefined: all. */
  readonly contracts: string[] | undefined
  readonly wantsActions: boolean
  readonly wantsTables: boolean
  private readonly byContract = new Map<string, CompiledEntry[]>()
  private readonly forAnyContract: CompiledEntry[]

  constructor(entries: Entry[]) {
    const compile = (contract: string): CompiledEntry[] =>
      entries
        .filter((entry) => fits(entry.contract, contract))
        .map((entry) => ({
          startBlock: entry.startBlock,
          wanted: new CompiledRules(entry),
          excluded: entry.exclude.map((rules) => new CompiledRules(rules)),
        }))
    for (const { contract } of entries) this.byContract.set(contract, compile(contract))
    this.forAnyContract = this.byContract.get('*') ?? []
    this.contracts = this.byContract.has('*') ? undefined : [...this.byContract.keys()]
    this.wantsActions = entries.some(({ actions }) => actions.length > 0)
    this.wantsTables = entries.some(({ tables }) => tables.length > 0)
  }

  matchesAction(action: MatchedAction, block: number, data: LazyData): boolean {
    return this.matches(action.contract, block, (rules) => rules.hasAction(action, data))
  }

  matchesRow(contract: string, table: string, scope: string, block: number): boolean {
    return this.matches(contract, block, (rules) => rules.hasRow(contract, table, scope))
  }

  private matches(contract: string, block: number, has: (rules: CompiledRules) => boolean): boolean {
    const entries = this.byContract.get(contract) ?? this.forAnyContract
    return entries.some(({ startBlock, wanted, excluded }) => block >= startBlock && has(wanted) && !excluded.some(has))
  }
}

export const fits = (pattern: string, name: string): boolean => pattern === '*' || pattern === name

const meetsAny = (data: unknown, conditions: unknown[]): boolean =>
  conditions.some((condition) => meets(data, condition))

/** Scalars compare as text. A struct needs only the fields named, and a list against a scalar is any of its values. */
function meets(value: unknown, condition: unknown): boolean {
  if (value === undefined) return false
  const isScalar = typeof value !== 'object' || value === null
  if (typeof condition !== 'object' || condition === null) return isScalar && String(value) === String(condition ?? '')
  if (isScalar) return Array.isArray(condition) && meetsAny(value, condition)
  if (Array.isArray(condition) && condition.length !== (value as unknown[]).length) return false
  return Object.entries(condition).every(
    ([key, inner]) => Object.hasOwn(value, key) && meets((value as Record<string, unknown>)[key], inner),
  )
}
