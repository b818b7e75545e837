import type { AbiTypes } from '../abi-types.js'
import { ByteReader } from '../byte-reader.js'
import type { Int64 } from '../integers.js'
import { NameSet, readName } from '../name.js'
import { compileWalk, markPlans, UNSET, type Walk, walkAll } from './walker.js'

export interface ScannedTransaction {
  id: string
  /** The id's offset in the traces. */
  idStart: number
  cpuUsageUs: number
  netUsageWords: number
  netUsage: number
  /** In execution order. */
  actions: ScannedAction[]
}

/** An action with its notifications folded in. Offsets are into the traces. */
export interface ScannedAction {
  globalSequence: Int64
  parent: Int64
  ordinal: number
  creatorOrdinal: number
  contract: string
  action: string
  receiver: string
  authorization: { actor: string; permission: string }[]
  notified: string[]
  /** One for each of `notified`. */
  notifications: Notification[]
  dataStart: number
  dataEnd: number
  returnStart: number
  returnEnd: number
  digestStart: number
  recvSequence: Int64
  authSequence: { account: string; sequence: Int64 }[]
  codeSequence: number
  abiSequence: number
  contextFree: boolean
  console: string
  ramDeltas: AccountDelta[]
  diskDeltas: AccountDelta[] | undefined
}

/**
 * Notifications run right after their action. So the nth has the action's global sequence plus n, and each of its auth
 * sequences has grown n times by the number of that account's authorizations.
 */
export interface Notification {
  ordinal: number
  recvSequence: Int64
  /** Most have none. */
  details: NotificationDetails | undefined
}

/** The fields of a notification's trace that are neither empty nor implied by its action, as they are stored. */
export interface NotificationDetails {
  /** If the handler of another notification sent it. */
  creator_action_ordinal?: number
  /** If it is not the action's. A digest covers the return value. */
  act_digest?: string
  account_ram_deltas?: { account: string; delta: string }[]
  account_disk_deltas?: { account: string; delta: string }[]
  console?: string
  /** In hex. */
  return_value?: string
}

export interface AccountDelta {
  account: string
  delta: bigint
}

export interface AbiChange {
  contract: string
  globalSequence: bigint
  abi: Buffer
}

export interface ScannedTraces {
  transactions: ScannedTransaction[]
  abiChanges: AbiChange[]
}

interface Trace {
  ordinal: number
  creator: number
  sequence: Int64
  receiver: string
  isNotification: boolean
  /** Set if it is an action of a wanted contract. */
  action: ScannedAction | undefined
  /** Set if it is a notification of such an action. */
  notification: (Notification & { digestStart: number }) | undefined
}

const AT = markPlans(
  'id',
  'status',
  'cpu_usage_us',
  'net_usage_words',
  'net_usage',
  'action_traces',
  'action_ordinal',
  'creator_action_ordinal',
  'receiver',
  'context_free',
  'console',
  'account_ram_deltas',
  'account_disk_deltas',
  'return_value',
  'account',
  'name',
  'authorization',
  'data',
  'act_digest',
  'global_sequence',
  'recv_sequence',
  'auth_sequence',
  'code_sequence',
  'abi_sequence',
)
const EXECUTED = 0
const ACCOUNT_DELTAS = ['account_ram_deltas', 'account_disk_deltas'] as const
const bySequence = (a: Trace, b: Trace): number => (a.sequence < b.sequence ? -1 : 1)

/**
 * Finds the executed actions of some contracts. A transaction is looked at closely only if a glance finds one in it.
 */
export class TraceScanner {
  private readonly marks = new Int32Array(Object.keys(AT).length)
  private readonly glance: Walk
  private readonly walkAction: Walk
  private readonly system = new NameSet(['eosio'])
  private readonly setabi = new NameSet(['setabi'])
  private readonly reader = new ByteReader(Buffer.alloc(0))
  private contracts: NameSet | undefined
  private found: ScannedTraces = { transactions: [], abiChanges: [] }
  private worthALook = false

  constructor(types: AbiTypes) {
    const { id, status, cpu_usage_us, net_usage_words, net_usage, action_traces, account, name } = AT
    const actions = {
      ...action_traces,
      fields: { act: { fields: { account, name } } },
      after: () => this.glanceAtAction(),
    }
    const fields = { id, status, cpu_usage_us, net_usage_words, net_usage, action_traces: actions }
    this.glance = compileWalk(types, 'transaction_trace[]', { fields, after: () => this.endTransaction() }, this.marks)
    const { receiver, ...receipt } = AT
    this.walkAction = compileWalk(
      types,
      'action_trace',
      { fields: { ...AT, act: { fields: AT }, receipt: { fields: receipt } } },
      this.marks,
    )
  }

  scan(traces: Buffer, contracts: NameSet | undefined): ScannedTraces {
    const found: ScannedTraces = { transactions: [], abiChanges: [] }
    Object.assign(this, { contracts, found, worthALook: false })
    Object.assign(this.reader, { bytes: traces, end: traces.length })
    walkAll(this.glance, traces)
    found.abiChanges.sort((a, b) => (a.globalSequence < b.globalSequence ? -1 : 1))
    return found
  }

  private offset({ mark }: { mark: number }): number {
    return this.marks[mark] as number
  }

  private from(field: { mark: number }): ByteReader {
    this.reader.at = this.offset(field)
    return this.reader
  }

  private isWanted(at: number): boolean {
    return this.contracts?.has(this.reader.bytes, at) ?? true
  }

  private isSetabi(): boolean {
    return (
      this.setabi.has(this.reader.bytes, this.offset(AT.name)) &&
      this.system.has(this.reader.bytes, this.offset(AT.account))
    )
  }

  private glanceAtAction(): void {
    this.worthALook ||= this.isWanted(this.offset(AT.account)) || this.isSetabi()
  }

  private endTransaction(): void {
    if (!this.worthALook) return
    this.worthALook = false
    // A failed transaction's traces can have receipts, for actions that were rolled back.
    if (this.from(AT.status).byte() !== EXECUTED) return
    const { bytes, end } = this.reader
    const traces: Trace[] = []
    for (let left = this.from(AT.action_traces).varuint(), { at } = this.reader; left > 0; left--) {
      for (const maybe of [AT.global_sequence, AT.return_value, AT.account_disk_deltas]) this.marks[maybe.mark] = UNSET
      at = this.walkAction(bytes, at, end)
      if (this.offset(AT.global_sequence) !== UNSET) traces.push(this.readTrace())
    }
    const actions = flatten(traces, bytes)
    if (actions.length === 0) return
    this.found.transactions.push({
      id: bytes.toString('hex', this.offset(AT.id), this.offset(AT.id) + 32),
      idStart: this.offset(AT.id),
      cpuUsageUs: bytes.readUInt32LE(this.offset(AT.cpu_usage_us)),
      netUsageWords: this.from(AT.net_usage_words).varuint(),
      netUsage: Number(this.from(AT.net_usage).uint64()),
      actions,
    })
  }

  private readTrace(): Trace {
    const ordinal = this.from(AT.action_ordinal).varuint()
    const creator = this.from(AT.creator_action_ordinal).varuint()
    const sequence = this.from(AT.global_sequence).sequence()
    const receiver = this.from(AT.receiver).name()
    const contract = this.from(AT.account).name()
    const isNotification = creator !== 0 && receiver !== contract
    if (receiver === contract && this.isSetabi()) this.readAbiChange(BigInt(sequence))
    const isWanted = this.isWanted(this.offset(AT.account))
    const action = isWanted && !isNotification ? this.readAction(sequence, ordinal, creator, receiver) : undefined
    const notification = isWanted && isNotification ? this.readNotification(ordinal) : undefined
    return { ordinal, creator, sequence, receiver, isNotification, action, notification }
  }

  private readNotification(ordinal: number): Trace['notification'] {
    const isFilled = (field: { mark: number }): boolean => this.offset(field) !== UNSET && this.from(field).byte() !== 0
    let details: NotificationDetails | undefined
    for (const field of ACCOUNT_DELTAS) {
      if (!isFilled(AT[field])) continue
      const deltas = this.readAccountDeltas(AT[field])
      details = { ...details, [field]: deltas.map(({ account, delta }) => ({ account, delta: String(delta) })) }
    }
    if (isFilled(AT.console)) details = { ...details, console: this.from(AT.console).text() }
    if (isFilled(AT.return_value))
      details = { ...details, return_value: this.from(AT.return_value).blob().toString('hex').toUpperCase() }
    const recvSequence = this.from(AT.recv_sequence).sequence()
    return { ordinal, recvSequence, details, digestStart: this.offset(AT.act_digest) }
  }

  private readAccountDeltas(field: { mark: number }): AccountDelta[] {
    const reader = this.from(field)
    return reader.list(() => ({ account: reader.name(), delta: BigInt.asIntN(64, reader.uint64()) }))
  }

  private readAbiChange(globalSequence: bigint): void {
    const data = new ByteReader(this.from(AT.data).blob())
    const account = data.skip(8)
    if (this.contracts?.has(data.bytes, account) === false) return
    this.found.abiChanges.push({ contract: readName(data.bytes, account), globalSequence, abi: data.blob() })
  }

  private readAction(globalSequence: Int64, ordinal: number, creatorOrdinal: number, receiver: string): ScannedAction {
    const { reader } = this
    const dataStart = reader.skip(this.from(AT.data).varuint())
    const dataEnd = reader.at
    const returnStart =
      this.offset(AT.return_value) === UNSET ? dataEnd : reader.skip(this.from(AT.return_value).varuint())
    const returnEnd = reader.at
    return {
      globalSequence,
      // `flatten` sets it. From a literal 0, V8 would have to reshape each action once sequences pass 31 bits.
      parent: globalSequence,
      ordinal,
      creatorOrdinal,
      contract: this.from(AT.account).name(),
      action: this.from(AT.name).name(),
      receiver,
      authorization: this.from(AT.authorization).list(() => ({ actor: reader.name(), permission: reader.name() })),
      notified: [],
      notifications: [],
      dataStart,
      dataEnd,
      returnStart,
      returnEnd,
      digestStart: this.offset(AT.act_digest),
      recvSequence: this.from(AT.recv_sequence).sequence(),
      authSequence: this.from(AT.auth_sequence).list(() => ({ account: reader.name(), sequence: reader.sequence() })),
      codeSequence: this.from(AT.code_sequence).varuint(),
      abiSequence: this.from(AT.abi_sequence).varuint(),
      contextFree: this.from(AT.context_free).byte() !== 0,
      console: this.from(AT.console).text(),
      ramDeltas: this.readAccountDeltas(AT.account_ram_deltas),
      diskDeltas:
        this.offset(AT.account_disk_deltas) === UNSET ? undefined : this.readAccountDeltas(AT.account_disk_deltas),
    }
  }
}

/** Traces come in creation order. In execution order each comes after its creator, whose action is then known. */
function flatten(traces: Trace[], bytes: Buffer): ScannedAction[] {
  const actions: ScannedAction[] = []
  const actionOf: (Trace | undefined)[] = []
  for (const trace of traces.sort(bySequence)) {
    const cause = actionOf[trace.creator]
    actionOf[trace.ordinal] = trace.isNotification ? cause : trace
    if (cause?.action) addNotification(cause.action, trace, bytes)
    if (!trace.action) continue
    trace.action.parent = cause?.sequence ?? 0
    actions.push(trace.action)
  }
  return actions
}

function addNotification(action: ScannedAction, { notification, receiver, creator }: Trace, bytes: Buffer): void {
  if (!notification) return
  const { digestStart } = notification
  if (creator !== action.ordinal) notification.details = { ...notification.details, creator_action_ordinal: creator }
  if (!sameDigest(bytes, digestStart, action.digestStart)) {
    const act_digest = bytes.toString('hex', digestStart, digestStart + 32).toUpperCase()
    notification.details = { ...notification.details, act_digest }
  }
  action.notified.push(receiver)
  action.notifications.push(notification)
}

function sameDigest(bytes: Buffer, one: number, other: number): boolean {
  for (let index = 0; index < 32; index++) if (bytes[one + index] !== bytes[other + index]) return false
  return true
}
