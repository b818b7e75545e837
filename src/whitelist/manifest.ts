import { createHash } from 'node:crypto'
import { bigIntToName, isName } from '../antelope/name.js'
import type { Field } from './field.js'

/** Rules keep ChainGraph's format, in which they are also stored: a name or '*', or that with conditions. */
export type ActionRule = string | { action: string; where?: Record<string, unknown>[] }
export type TableRule = string | { table: string; scopes?: string[] }

export interface Rules {
  /** A name, or '*'. */
  contract: string
  actions: ActionRule[]
  tables: TableRule[]
  /** Only actions that these authorised or were notified of. */
  accounts: string[] | null
}

export interface Entry extends Rules {
  appId: string
  chain: string
  /** 0: the floor. */
  startBlock: number
  /** Those of the manifest's exclusions that can bear on this entry. */
  exclude: Rules[]
}

export interface Manifest {
  appId: string
  appName: string
  description: string
  url: string
  entries: Entry[]
}

const RULE_KEYS = ['chain', 'contract', 'actions', 'tables', 'accounts'] as const

export function readManifest(document: Field): Manifest {
  const fields = document.keys('app_name', 'whitelist', 'app_id', 'description', 'url', 'exclude')
  const appName = fields.app_name.text()
  const appId =
    fields.app_id
      .optional()
      ?.matching(/^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i, 'a UUID')
      .toLowerCase() ?? idOf(appName)
  if (fields.whitelist.value === undefined) fields.whitelist.fail('whitelist is missing: list the contracts to index')
  const exclusions = fields.exclude.list().map((item) => {
    const keys = item.keys(...RULE_KEYS)
    const rules = readRules(keys)
    const isWhole = keys.actions.value === undefined && keys.tables.value === undefined && !rules.accounts
    return { chain: keys.chain.chain(), rules: isWhole ? { ...rules, actions: ['*'], tables: ['*'] } : rules }
  })
  const entries: Entry[] = []
  for (const item of fields.whitelist.list()) {
    const keys = item.keys(...RULE_KEYS, 'start_block')
    const [chain, rules] = [keys.chain.chain(), readRules(keys)]
    const { contract } = rules
    if (keys.actions.isAbsent && keys.tables.isAbsent && !rules.accounts)
      item.fail(`${contract} lists no actions and no tables: add actions: ['*'] or tables: ['*']`)
    if (entries.some((other) => other.chain === chain && other.contract === contract))
      item.fail(`${contract} is listed twice for ${chain}: merge the two entries`)
    const bearing = exclusions.filter(
      (one) => one.chain === chain && (contract === '*' || ['*', contract].includes(one.rules.contract)),
    )
    entries.push({
      appId,
      chain,
      ...rules,
      startBlock: keys.start_block.optional()?.block() ?? 0,
      exclude: bearing.map((one) => one.rules),
    })
  }
  return {
    appId,
    appName,
    description: fields.description.optional()?.text() ?? '',
    url: fields.url.optional()?.text() ?? '',
    entries,
  }
}

function readRules(keys: Record<(typeof RULE_KEYS)[number], Field>): Rules {
  const accounts = keys.accounts.list().map((account) => account.name())
  if (accounts.length === 0 && !keys.accounts.isAbsent)
    keys.accounts.fail('accounts is empty, so nothing would match: list some, or leave the key out')
  return {
    contract: keys.contract.nameOrStar(),
    actions: accounts.length > 0 && keys.actions.isAbsent ? ['*'] : keys.actions.list().map(readActionRule),
    tables: keys.tables.list().map(readTableRule),
    accounts: accounts.length > 0 ? accounts : null,
  }
}

function readActionRule(rule: Field): ActionRule {
  if (!rule.isMap) return rule.nameOrStar()
  const { action, where } = rule.keys('action', 'where')
  const conditions = where
    .list()
    .map((one) =>
      one.isMap
        ? (one.value as Record<string, unknown>)
        : one.fail('where takes fields with their values, such as {to: alice}'),
    )
  return conditions.length > 0 ? { action: action.nameOrStar(), where: conditions } : { action: action.nameOrStar() }
}

function readTableRule(rule: Field): TableRule {
  if (!rule.isMap) return rule.nameOrStar()
  const { table, scopes } = rule.keys('table', 'scopes')
  const listed = scopes.list().map(readScope)
  return listed.length > 0 ? { table: table.nameOrStar(), scopes: listed } : { table: table.nameOrStar() }
}

/** A scope is stored as a name, but people also know it as a symbol code or a number. */
function readScope(scope: Field): string {
  const text = scope.value === '' ? '' : scope.text()
  if (text === '' || text === '*' || isName(text)) return text
  if (/^[A-Z]{1,7}$/.test(text)) return bigIntToName(Buffer.from(text.padEnd(8, '\0')).readBigUInt64LE())
  return /^\d+$/.test(text) && BigInt(text) < 2n ** 64n ? bigIntToName(BigInt(text)) : scope.name()
}

function idOf(appName: string): string {
  const hex = createHash('sha256').update(appName).digest('hex')
  return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-8${hex.slice(13, 16)}-8${hex.slice(17, 20)}-${hex.slice(20, 32)}`
}

export const actionOf = (rule: ActionRule): Exclude<ActionRule, string> =>
  typeof rule === 'string' ? { action: rule } : rule
export const tableOf = (rule: TableRule): Exclude<TableRule, string> =>
  typeof rule === 'string' ? { table: rule } : rule
