// What runs in a decoding thread.
import { on } from 'node:events'
import { type MessagePort, parentPort } from 'node:worker_threads'
import { ShipProtocol } from '../../antelope/ship/protocol.js'
import { Batch } from '../../store/commit/batch.js'
import { type AbiInForce, inForce } from '../abi-in-force.js'
import { BlockDecoder, type DecoderOptions } from '../block-decoder.js'
import { type Answer, asBuffer, type BlockToDecode, type Order, type TaughtAbi } from './messages.js'

class Session {
  private readonly abis = new Map<string, AbiInForce>()
  private readonly decoder: BlockDecoder
  private reusable: Batch | undefined

  constructor({ chain, entries, mappings, omit }: DecoderOptions) {
    this.decoder = new BlockDecoder(chain, entries, mappings, omit, async (contract) => {
      const abi = this.abis.get(contract)
      if (!abi) throw new Error(`this thread lacks the ABI of ${contract}`)
      return abi
    })
  }

  learn(abis: TaughtAbi[]): void {
    for (const { contract, raw, disproved } of abis) this.abis.set(contract, inForce(asBuffer(raw), disproved))
  }

  /** Whatever fails here fails again in the main thread, which knows whose fault it is. */
  async decode({ protocol, traces, deltas, ...rest }: BlockToDecode): Promise<Answer> {
    const block = { ...rest, traces: traces && asBuffer(traces), deltas: deltas && asBuffer(deltas) }
    const batch = new Batch(block.num, block.previous, this.reusable)
    this.reusable = batch
    this.decoder.reset()
    try {
      await this.decoder.decode(this.decoder.scan(ShipProtocol.from(protocol), block), batch)
      return batch.contents()
    } catch {
      return undefined
    }
  }
}

const port = parentPort as MessagePort
const sessions = new Map<number, Session>()
for await (const [order] of on(port, 'message') as AsyncIterable<[Order]>) {
  if (order.kind === 'open') sessions.set(order.session, new Session(order.options))
  else if (order.kind === 'close') sessions.delete(order.session)
  else if (order.kind === 'learn') sessions.get(order.session)?.learn(order.abis)
  else {
    const answer = await sessions.get(order.session)?.decode(order.block)
    port.postMessage(
      answer,
      answer?.rows.map(({ buffer }) => buffer),
    )
  }
}
