// The votes of eosio and the proposals of eosio.msig, as far as it takes to fill their tables. Each account has one
// vote, and a proposal can be executed once all who were asked have approved it.
import type { AbiDefinition } from '../antelope/abi.js'
import { ContractAbi, decodeToValue } from '../antelope/contract-abi.js'
import { Encoder } from '../antelope/encoder.js'
import { nameToBigInt } from '../antelope/name.js'
import { TRANSACTION_ABI } from './abis.js'
import { type DevAction, type PackedAction, unpackAction } from './actions.js'
import type { Level } from './permissions.js'

/** What a running contract can reach. The tables are its own. */
interface Host {
  timeMs: number
  abiOf(account: string): AbiDefinition | null | undefined
  row(table: string, scope: string, key: bigint): unknown[] | undefined
  put(table: string, scope: string, key: bigint, values: unknown[] | undefined): void
}

interface Voter {
  proxy: string
  producers: string[]
  weight: number
  isProxy: boolean
}

interface Approval {
  level: Level
  time: string
}

/** Runs `contract::action`, and gives the inline actions that it sends. */
export function applyGovernance(action: string, values: unknown[], host: Host): DevAction[] {
  const [account, name, detail, transaction] = values as [string, string, unknown, unknown]
  switch (action) {
    case 'eosio::regproxy':
      changeVoter(host, account, () => ({ isProxy: Boolean(name) }))
      return []
    case 'eosio::voteproducer':
      vote(host, account, name, detail as string[])
      return []
    case 'eosio.msig::propose':
      propose(host, account, name, detail as Level[], transaction)
      return []
    case 'eosio.msig::approve':
    case 'eosio.msig::unapprove':
      setApproval(host, account, name, detail as Level, action === 'eosio.msig::approve')
      return []
    case 'eosio.msig::exec':
      return execute(host, account, name)
    case 'eosio.msig::cancel':
      remove(host, account, name)
      return []
    default:
      throw new Error(`the dev chain does not know ${action}`)
  }
}

function readVoter(host: Host, owner: string): Voter {
  const [, proxy = '', producers = [], weight = 1, isProxy = false] =
    host.row('voters', 'eosio', nameToBigInt(owner)) ?? []
  return { proxy, producers, weight, isProxy } as Voter
}

function changeVoter(host: Host, owner: string, change: (voter: Voter) => Partial<Voter>): void {
  const voter = readVoter(host, owner)
  const { proxy, producers, weight, isProxy } = { ...voter, ...change(voter) }
  host.put('voters', 'eosio', nameToBigInt(owner), [owner, proxy, producers, weight, isProxy])
}

function vote(host: Host, owner: string, proxy: string, producers: string[]): void {
  const before = readVoter(host, owner)
  if (proxy && (producers.length > 0 || before.isProxy || !readVoter(host, proxy).isProxy))
    throw new Error('a vote goes either to producers or to a registered proxy, and a proxy cannot use a proxy')
  if (before.proxy) changeVoter(host, before.proxy, ({ weight }) => ({ weight: weight - 1 }))
  if (proxy) changeVoter(host, proxy, ({ weight }) => ({ weight: weight + 1 }))
  changeVoter(host, owner, () => ({ proxy, producers }))
}

function readApprovals(host: Host, proposer: string, name: string): [requested: Approval[], provided: Approval[]] {
  const row = host.row('approvals2', proposer, nameToBigInt(name))
  if (!row) throw new Error('proposal not found')
  return row.slice(2) as [Approval[], Approval[]]
}

function propose(host: Host, proposer: string, name: string, levels: Level[], transaction: unknown): void {
  const key = nameToBigInt(name)
  if (host.row('proposal', proposer, key)) throw new Error('proposal with the same name exists')
  const packed = new Encoder(TRANSACTION_ABI).encode('transaction', transaction)
  host.put('proposal', proposer, key, [name, packed.toString('hex').toUpperCase()])
  host.put('approvals2', proposer, key, [1, name, levels.map((level) => approval(level, 0)), []])
}

const approval = (level: Level, timeMs: number): Approval => ({
  level,
  time: new Date(timeMs).toISOString().slice(0, -1),
})

function setApproval(host: Host, proposer: string, name: string, level: Level, isGiven: boolean): void {
  const lists = readApprovals(host, proposer, name)
  const [from, to] = isGiven ? lists : [lists[1], lists[0]]
  const rest = from.filter((one) => one.level.actor !== level.actor || one.level.permission !== level.permission)
  if (rest.length === from.length) throw new Error(`this approval was not ${isGiven ? 'requested' : 'given'}`)
  const more = [...to, approval(level, host.timeMs)]
  host.put('approvals2', proposer, nameToBigInt(name), [1, name, ...(isGiven ? [rest, more] : [more, rest])])
}

function execute(host: Host, proposer: string, name: string): DevAction[] {
  if (readApprovals(host, proposer, name)[0].length > 0) throw new Error('transaction authorization failed')
  const bytes = Buffer.from(String(host.row('proposal', proposer, nameToBigInt(name))?.[1]), 'hex')
  const decoder = ContractAbi.fromDefinition(TRANSACTION_ABI).type('transaction')
  remove(host, proposer, name)
  return (decodeToValue(decoder, bytes) as { actions: PackedAction[] }).actions.map((packed) => {
    const action = unpackAction(packed, host.abiOf(packed.account))
    if (!action) throw new Error(`the dev chain cannot run this ${packed.account}::${packed.name}`)
    return action
  })
}

function remove(host: Host, proposer: string, name: string): void {
  readApprovals(host, proposer, name)
  for (const table of ['proposal', 'approvals2']) host.put(table, proposer, nameToBigInt(name), undefined)
}
