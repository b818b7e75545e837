import { expect, test } from 'vitest'
import { ShipProtocol } from '../../src/antelope/ship/protocol.js'
import { SHIP_ABI } from '../../src/devchain/abis.js'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { deltaBytes, traceBytes } from '../../src/devchain/wire.js'
import { inForce } from '../../src/indexer/abi-in-force.js'
import { BlockDecoder } from '../../src/indexer/block-decoder.js'
import { CopyWriter } from '../../src/postgres/copy-writer.js'
import { Batch } from '../../src/store/commit/batch.js'

const ENTRIES = [{ contract: '*', actions: ['*'], tables: ['*'], exclude: [], startBlock: 0 }]
const NO_ABI = inForce(Buffer.alloc(0))
const decoderWith = (abiOf) => new BlockDecoder('l1', ENTRIES, [], [], async (contract) => abiOf(contract) ?? NO_ABI)

/** Every field, so that one which is added to a batch and not passed between threads fails here. */
const fieldsOf = ({ begunAt, abisRelied, ...rest }) => ({
  relied: [...abisRelied].map(([contract, { hash }]) => `${contract} ${hash}`),
  ...Object.fromEntries(
    Object.entries(rest).map(([name, value]) => [
      name,
      value instanceof CopyWriter ? value.take().toString('hex') : value,
    ]),
  ),
})

test('blocks that another decoder made with ABIs that may be outdated give the batch of one decoder', async () => {
  const protocol = ShipProtocol.from(JSON.stringify(SHIP_ABI))
  const chain = new DevChain({ seed: 3, traffic: 8, abiChangeChance: 0.3 })
  while (chain.head.num < 30) chain.produce()
  const taught = new Map()
  const [alone, main, helper] = [
    decoderWith(() => NO_ABI),
    decoderWith(() => NO_ABI),
    decoderWith((name) => taught.get(name)),
  ]
  const outcomes = []
  for (let first = 1; first <= 30; first += 10) {
    const [expected, batch] = [new Batch(first), new Batch(first)]
    for (let num = first; num < first + 10; num++) {
      const made = chain.block(num)
      const parts = {
        header: { timestampMs: made.timeMs, producer: 'eosio' },
        traces: traceBytes(made),
        deltas: deltaBytes(made),
      }
      const block = { num, id: made.id, previous: made.previous, nodeIrreversible: { num: 20 }, ...parts }
      await alone.decode(alone.scan(protocol, block), expected)
      const own = new Batch(num)
      helper.reset()
      await helper.decode(helper.scan(protocol, block), own)
      outcomes.push(main.adopt(block, structuredClone(own.contents()), batch))
      if (outcomes.at(-1)) continue
      const scanned = main.scan(protocol, block)
      await main.decode(scanned, batch)
      for (const contract of scanned.contracts) taught.set(contract, main.abiInForce(contract))
    }
    expect(fieldsOf(batch)).toEqual(fieldsOf(expected))
  }
  for (const outcome of [true, false]) expect(outcomes.filter((one) => one === outcome).length).toBeGreaterThan(3)
})
