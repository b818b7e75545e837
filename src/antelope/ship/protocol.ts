import type { AbiDefinition } from '../abi.js'
import { AbiTypes } from '../abi-types.js'
import { BLOCK_EPOCH_MS } from '../builtin-decoders.js'
import { ByteReader } from '../byte-reader.js'
import { Encoder } from '../encoder.js'
import type { NameSet } from '../name.js'
import { DeltaScanner, type ScannedDeltas } from './deltas.js'
import { type ScannedTraces, TraceScanner } from './traces.js'
import { checked, compileWalk, markPlans, UNSET, type Walk, walkAll } from './walker.js'

export type { ScannedRow } from './deltas.js'
export type { AbiChange, Notification, ScannedAction, ScannedTransaction } from './traces.js'

export interface Position {
  num: number
  /** Lower-case hex. */
  id: string
}

export interface StatusResult {
  kind: 'status'
  head: Position
  irreversible: Position
  /** The blocks in each log. `end` is exclusive. */
  traces: { begin: number; end: number }
  state: { begin: number; end: number }
  chainId: string | undefined
}

export interface BlockResult {
  kind: 'block'
  head: Position
  irreversible: Position
  block: Position | undefined
  previous: Position | undefined
  header: { timestampMs: number; producer: string; previous: string } | undefined
  traces: Buffer | undefined
  deltas: Buffer | undefined
}

export interface BlocksRequest {
  first: number
  /** Exclusive. */
  end: number
  credits: number
  have: Position[]
  irreversibleOnly: boolean
  block: boolean
  traces: boolean
  deltas: boolean
}

const AT = markPlans(
  'head',
  'last_irreversible',
  'this_block',
  'prev_block',
  'block',
  'timestamp',
  'traces',
  'deltas',
  'trace_begin_block',
  'trace_end_block',
  'chain_state_begin_block',
  'chain_state_end_block',
  'chain_id',
)
const MOST_CACHED = 8
const compiled = new Map<string, ShipProtocol>()

/**
 * The State History protocol of one node, from the ABI that is its first message. What does not fit throws
 * BrokenMessage.
 */
export class ShipProtocol {
  private readonly marks = new Int32Array(Object.keys(AT).length)
  private readonly encoder: Encoder
  private readonly walkResult: Walk
  private readonly traceScanner: TraceScanner
  private readonly deltaScanner: DeltaScanner

  private constructor(readonly abiText: string) {
    const definition: AbiDefinition = JSON.parse(abiText)
    const types = new AbiTypes(definition)
    this.encoder = new Encoder(definition)
    // EOSIO 2.1 sends the block inline, and the others as bytes.
    const block = { ...AT.block, fields: { timestamp: AT.timestamp } }
    this.walkResult = compileWalk(types, 'result', { fields: { ...AT, block } }, this.marks)
    this.traceScanner = new TraceScanner(types)
    this.deltaScanner = new DeltaScanner(types)
  }

  static from(abiText: string): ShipProtocol {
    const protocol = compiled.get(abiText) ?? checked("the protocol's ABI", () => new ShipProtocol(abiText))
    if (compiled.size >= MOST_CACHED) compiled.clear()
    compiled.set(abiText, protocol)
    return protocol
  }

  statusRequest(): Buffer {
    return this.encoder.encode('request', ['get_status_request_v0', {}])
  }

  ack(count: number): Buffer {
    return this.encoder.encode('request', ['get_blocks_ack_request_v0', { num_messages: count }])
  }

  blocksRequest(request: BlocksRequest): Buffer {
    return this.encoder.encode('request', [
      'get_blocks_request_v0',
      {
        start_block_num: request.first,
        end_block_num: request.end,
        max_messages_in_flight: request.credits,
        have_positions: request.have.map(({ num, id }) => ({ block_num: num, block_id: id })),
        irreversible_only: request.irreversibleOnly,
        fetch_block: request.block,
        fetch_traces: request.traces,
        fetch_deltas: request.deltas,
      },
    ])
  }

  readResult(message: Buffer): StatusResult | BlockResult {
    return checked('a message', () => {
      this.marks.fill(UNSET)
      walkAll(this.walkResult, message)
      const read = <Value>({ mark }: { mark: number }, value: (at: number) => Value): Value | undefined =>
        this.marks[mark] === UNSET ? undefined : value(this.marks[mark] as number)
      const id = (at: number): string => message.toString('hex', at, at + 32)
      const position = (at: number): Position => ({ num: message.readUInt32LE(at), id: id(at + 4) })
      const number = (field: { mark: number }): number => read(field, (at) => message.readUInt32LE(at)) ?? 0
      // EOSIO 2.1 sends a part that it lacks as no bytes.
      const part = (at: number): Buffer | undefined =>
        message[at] === 0 ? undefined : new ByteReader(message, at).blob()
      const [head, irreversible] = [read(AT.head, position), read(AT.last_irreversible, position)]
      if (!head || !irreversible) throw new Error('it has no head')
      if (read(AT.trace_begin_block, Number) !== undefined) {
        const traces = { begin: number(AT.trace_begin_block), end: number(AT.trace_end_block) }
        const state = { begin: number(AT.chain_state_begin_block), end: number(AT.chain_state_end_block) }
        return { kind: 'status', head, irreversible, traces, state, chainId: read(AT.chain_id, id) }
      }
      const header = read(AT.timestamp, (at) => message.subarray(at)) ?? read(AT.block, part)
      return {
        kind: 'block',
        head,
        irreversible,
        block: read(AT.this_block, position),
        previous: read(AT.prev_block, position),
        header: header && readHeader(new ByteReader(header)),
        traces: read(AT.traces, part),
        deltas: read(AT.deltas, part),
      }
    })
  }

  /** The executed actions of the contracts, or of all, and each `setabi` on them. */
  scanTraces(traces: Buffer, contracts: NameSet | undefined): ScannedTraces {
    return checked('the traces', () => this.traceScanner.scan(traces, contracts))
  }

  scanDeltas(deltas: Buffer, contracts: NameSet | undefined): ScannedDeltas {
    return checked('the deltas', () => this.deltaScanner.scan(deltas, contracts))
  }

  /** Whether the deltas list any of the accounts. */
  listsAccount(deltas: Buffer, accounts: NameSet): boolean {
    return checked('the deltas', () => this.deltaScanner.accounts(deltas, accounts).length > 0)
  }
}

/** A block's id is a hash of its header, so this layout is the same in every release. */
function readHeader(reader: ByteReader): NonNullable<BlockResult['header']> {
  const timestampMs = reader.bytes.readUInt32LE(reader.skip(4)) * 500 + BLOCK_EPOCH_MS
  const producer = reader.name()
  reader.skip(2)
  return { timestampMs, producer, previous: reader.bytes.toString('hex', reader.skip(32), reader.at) }
}
