import type { AbiDefinition } from '../antelope/abi.js'
import { bigIntToName, isName } from '../antelope/name.js'
import { symbolKey } from '../antelope/symbol.js'
import { GENESIS_ABI, guestbookAbi, MSIG_ABI, SYSTEM_ABI, TOKEN_ABI } from './abis.js'
import type { DevAction } from './actions.js'
import { applyGovernance } from './governance.js'
import { changedPermissions, firstPermissions, type Permissions } from './permissions.js'

export type Data = Record<string, unknown>

export interface DevTrace extends DevAction {
  sequence: number
  recvSequence: number
  authSequence: number
  /** Traces are numbered as they are created, which is not the order in which they run. */
  ordinal: number
  creator: number
  receiver: string
  /** The contract's, when it ran. */
  abi: AbiDefinition
}

export interface DevRow {
  contract: string
  table: string
  scope: string
  key: bigint
  values: unknown[]
}

type Counter = `${'received' | 'authorized'} by ${string}`

/** Rows by id, and what each account has. In a record of changes, undefined stands for "not there". */
export interface State {
  rows: Map<string, DevRow | undefined>
  accounts: Map<string, AbiDefinition | null | undefined>
  permissions: Map<string, Permissions | undefined>
  counters: Map<Counter, number>
}

export const emptyState = (): State => ({
  rows: new Map(),
  accounts: new Map(),
  permissions: new Map(),
  counters: new Map(),
})

/** The ABI that a simulated setabi names. */
export function abiCalled(account: string, version: string): AbiDefinition {
  if (account === 'guestbook') return guestbookAbi(version)
  return account === 'eosio' ? SYSTEM_ABI : account === 'eosio.msig' ? MSIG_ABI : TOKEN_ABI
}

function asset(text = ''): { units: bigint; decimals: number; code: string } {
  const [, whole, fraction = '', code] = /^(\d{1,18})(?:\.(\d{1,18}))? ([A-Z]{1,7})$/.exec(text) ?? []
  if (!code) throw new Error(`${text} is not a positive quantity`)
  return { units: BigInt(`${whole}${fraction}`), decimals: fraction.length, code }
}

function added(to: string | undefined, quantity: string, sign: bigint): string {
  const [{ units, decimals, code }, before] = [asset(quantity), to === undefined ? undefined : asset(to)]
  if (before && before.decimals !== decimals) throw new Error('symbol precision mismatch')
  const sum = (before?.units ?? 0n) + sign * units
  if (sum < 0n) throw new Error('overdrawn balance')
  const digits = sum.toString().padStart(decimals + 1, '0')
  return `${decimals > 0 ? `${digits.slice(0, -decimals)}.${digits.slice(-decimals)}` : digits} ${code}`
}

/** The state of the dev chain, and the contracts that change it. Signatures are not checked. */
export class Ledger {
  readonly state = emptyState()
  sequence = 0
  private before = emptyState()
  private traces: DevTrace[] = []
  private lastOrdinal = 0
  private timeMs = 0

  constructor() {
    this.state.accounts.set('eosio', GENESIS_ABI)
    this.state.permissions.set('eosio', firstPermissions())
  }

  /** Runs a transaction whole, or throws and changes nothing. `before` is what it overwrote. */
  execute(actions: DevAction[], timeMs: number): { traces: DevTrace[]; before: State } {
    const [before, traces, { sequence }] = [emptyState(), [], this]
    Object.assign(this, { before, traces, timeMs, lastOrdinal: actions.length })
    try {
      for (const [index, action] of actions.entries()) this.run(action, index + 1, 0)
      return { traces, before }
    } catch (error) {
      this.restore(before, sequence)
      throw error
    }
  }

  restore({ rows, accounts, permissions, counters }: State, sequence: number): void {
    for (const [name, old] of permissions) this.state.permissions.set(name, old)
    for (const [id, count] of counters) this.state.counters.set(id, count)
    for (const [id, row] of rows) row ? this.state.rows.set(id, row) : this.state.rows.delete(id)
    for (const [name, abi] of accounts)
      abi === undefined ? this.state.accounts.delete(name) : this.state.accounts.set(name, abi)
    this.sequence = sequence
  }

  row(contract: string, table: string, scope: string, key: bigint): unknown[] | undefined {
    return this.state.rows.get(`${contract} ${table} ${scope} ${key}`)?.values
  }

  private put(contract: string, table: string, scope: string, key: bigint, values: unknown[] | undefined): void {
    const id = `${contract} ${table} ${scope} ${key}`
    if (!this.before.rows.has(id)) this.before.rows.set(id, this.state.rows.get(id))
    if (values) this.state.rows.set(id, { contract, table, scope, key, values })
    else this.state.rows.delete(id)
  }

  private setAccount(name: string, abi: AbiDefinition | null): void {
    if (!this.before.accounts.has(name)) this.before.accounts.set(name, this.state.accounts.get(name))
    this.state.accounts.set(name, abi)
  }

  private setPermissions(name: string, permissions: Permissions): void {
    if (!this.before.permissions.has(name)) this.before.permissions.set(name, this.state.permissions.get(name))
    this.state.permissions.set(name, permissions)
  }

  private count(id: Counter): number {
    const count = this.state.counters.get(id) ?? 0
    if (!this.before.counters.has(id)) this.before.counters.set(id, count)
    this.state.counters.set(id, count + 1)
    return count + 1
  }

  private run(action: DevAction, ordinal: number, creator: number): void {
    const abi = this.state.accounts.get(action.contract)
    if (!abi) throw new Error(`${action.contract} is no contract`)
    const trace = (receiver: string, ordinal: number, creator: number): number =>
      this.traces.push({
        ...action,
        abi,
        receiver,
        creator,
        sequence: ++this.sequence,
        recvSequence: this.count(`received by ${receiver}`),
        authSequence: this.count(`authorized by ${action.actor}`),
        ordinal,
      })
    trace(action.contract, ordinal, creator)
    const { notified = [], inline = [] } = this.apply(action) ?? {}
    for (const account of notified) if (account !== action.contract) trace(account, ++this.lastOrdinal, ordinal)
    const firstInline = this.lastOrdinal + 1
    this.lastOrdinal += inline.length
    for (const [index, next] of inline.entries()) this.run(next, firstInline + index, ordinal)
  }

  private apply({
    contract,
    action,
    actor,
    values,
  }: DevAction): { notified?: string[]; inline?: DevAction[] } | undefined {
    const [first = '', second = '', third = ''] = values.map(String)
    const credit = (account: string, quantity: string, sign: bigint): void => {
      if (!this.state.accounts.has(account)) throw new Error(`the account ${account} does not exist`)
      const key = symbolKey(asset(quantity).code)
      this.put(contract, 'accounts', account, key, [
        added(this.row(contract, 'accounts', account, key)?.map(String)[0], quantity, sign),
      ])
    }
    const stat = (): [string, string, string, bigint] => [
      contract,
      'stat',
      bigIntToName(symbolKey(asset(second).code)),
      symbolKey(asset(second).code),
    ]
    switch (`${contract} ${action}`) {
      case 'eosio newaccount':
        if (!isName(second) || this.state.accounts.has(second))
          throw new Error(`the name ${second} is taken or not valid`)
        this.setPermissions(second, firstPermissions(values.slice(2)))
        return void this.setAccount(second, null)
      case 'eosio updateauth':
      case 'eosio linkauth':
      case 'eosio unlinkauth': {
        const permissions = this.state.permissions.get(first)
        if (!permissions || actor !== first) throw new Error(`${action} needs the authority of ${first}`)
        return void this.setPermissions(first, changedPermissions(permissions, action, values.slice(1)))
      }
      case 'eosio setabi':
        return void this.setAccount(first, abiCalled(first, second))
      case 'eosio.token create':
        if (this.row(...stat())) throw new Error('a token with this symbol exists already')
        return void this.put(...stat(), [added(second, second, -1n), second, first])
      case 'eosio.token issue': {
        const [supply, most, ...rest] = this.row(...stat())?.map(String) ?? []
        if (!most || asset(added(supply, second, 1n)).units > asset(most).units)
          throw new Error('there is no such token, or not so much of it')
        this.put(...stat(), [added(supply, second, 1n), most, ...rest])
        return void credit(first, second, 1n)
      }
      case 'eosio.token transfer':
        if (actor !== first || first === second)
          throw new Error(`a transfer needs the authority of ${first}, and another account to go to`)
        credit(first, third, -1n)
        credit(second, third, 1n)
        return { notified: [first, second] }
      case 'guestbook sign':
        this.put(contract, 'entries', contract, BigInt(first), values)
        return {
          inline: [
            {
              contract: 'eosio.token',
              action: 'transfer',
              actor: contract,
              values: [contract, second, '0.0001 EOS', 'thanks for signing'],
            },
          ],
        }
      case 'guestbook erase':
        if (!this.row(contract, 'entries', contract, BigInt(first))) throw new Error('there is no such entry')
        return void this.put(contract, 'entries', contract, BigInt(first), undefined)
      default:
        return {
          inline: applyGovernance(`${contract}::${action}`, values, {
            timeMs: this.timeMs,
            abiOf: (account) => this.state.accounts.get(account),
            row: (...place) => this.row(contract, ...place),
            put: (...change) => this.put(contract, ...change),
          }),
        }
    }
  }
}

/** Values under the field names that an ABI gives them. */
export function named(abi: AbiDefinition, type: string, values: unknown[]): Data {
  return Object.fromEntries(
    abi.structs?.find(({ name }) => name === type)?.fields.map(({ name }, index) => [name, values[index]]) ?? [],
  )
}
