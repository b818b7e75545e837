import { isDeepStrictEqual } from 'node:util'
import { actionOf, type Entry, type Rules, tableOf } from './manifest.js'
import { fits } from './matcher.js'

/** Some scopes: those listed, or all but those listed. Both lists are sorted. */
export interface ScopeSelection {
  only: string[] | null
  except: string[]
}

const NO_SCOPES: ScopeSelection = { only: [], except: [] }

export const hasScope = ({ only, except }: ScopeSelection, scope: string): boolean =>
  only ? only.includes(scope) : !except.includes(scope)

function combine(a: ScopeSelection, b: ScopeSelection, keep: (inA: boolean, inB: boolean) => boolean): ScopeSelection {
  const [listedA, listedB] = [new Set(a.only ?? a.except), new Set(b.only ?? b.except)]
  const rest = keep(!a.only, !b.only)
  const differing = [...new Set([...listedA, ...listedB])]
    .sort()
    .filter((scope) => keep(listedA.has(scope) !== !a.only, listedB.has(scope) !== !b.only) !== rest)
  return rest ? { only: null, except: differing } : { only: differing, except: [] }
}

const union = (selections: ScopeSelection[]): ScopeSelection =>
  selections.reduce((all, one) => combine(all, one, (a, b) => a || b), NO_SCOPES)
const without = (from: ScopeSelection, taken: ScopeSelection): ScopeSelection => combine(from, taken, (a, b) => a && !b)

export const includesScopes = (a: ScopeSelection, b: ScopeSelection): boolean => without(b, a).only?.length === 0

function scopesOf(rules: Rules, contract: string, table: string): ScopeSelection {
  const matching = fits(rules.contract, contract)
    ? rules.tables.map(tableOf).filter((rule) => fits(rule.table, table))
    : []
  return union(matching.map(({ scopes }) => ({ only: !scopes || scopes.includes('*') ? null : scopes, except: [] })))
}

/** The scopes of a table that any of the entries wants. The table '*' stands for one that no rule names. */
export function selectScopes(entries: Entry[], contract: string, table: string): ScopeSelection | undefined {
  const wanted = union(
    entries.map((entry) =>
      without(scopesOf(entry, contract, table), union(entry.exclude.map((rules) => scopesOf(rules, contract, table)))),
    ),
  )
  return wanted.only?.length === 0 ? undefined : wanted
}

/** Whether the entry can store any such action. Undefined stands for any contract, or any action. */
export function mayStoreAction(entry: Entry, contract: string | undefined, action: string | undefined): boolean {
  const ofContract = contract ?? entry.contract
  const isExcluded = (name: string): boolean =>
    entry.exclude.some(
      (rules) =>
        !rules.accounts &&
        fits(rules.contract, ofContract) &&
        rules.actions.map(actionOf).some((rule) => !rule.where && fits(rule.action, name)),
    )
  const wants = (listed: string): boolean => fits(listed, action ?? listed) && !isExcluded(action ?? listed)
  return fits(entry.contract, ofContract) && entry.actions.some((rule) => wants(actionOf(rule).action))
}

/** Whether `a` stores all that `b` would, start blocks aside. When that is hard to tell, it does not. */
export function covers(a: Entry, b: Entry): boolean {
  const among = (all: unknown[], one: unknown): boolean => all.some((other) => isDeepStrictEqual(other, one))
  const hasAccounts =
    !a.accounts || b.actions.length === 0 || (b.accounts?.every((account) => a.accounts?.includes(account)) ?? false)
  const hasActions = b.actions
    .map(actionOf)
    .every(({ action, where }) =>
      a.actions
        .map(actionOf)
        .some(
          (rule) =>
            fits(rule.action, action) &&
            (!rule.where || where?.every((condition) => among(rule.where ?? [], condition))),
        ),
    )
  const hasTables = b.tables
    .map(tableOf)
    .every(({ table }) => includesScopes(scopesOf(a, b.contract, table), scopesOf(b, b.contract, table)))
  const excludesNoMore = a.exclude.every(
    (rules) => among(b.exclude, rules) || !(fits(rules.contract, b.contract) || b.contract === '*'),
  )
  return fits(a.contract, b.contract) && hasAccounts && hasActions && hasTables && excludesNoMore
}
