import { readFileSync } from 'node:fs'
import { DevChain } from '../../../src/devchain/dev-chain.js'
import { sharedPath } from '../../support/outside.js'

export const publicAbi = (name) => JSON.parse(readFileSync(sharedPath('public-data', 'abis', `${name}.json`), 'utf8'))

/** A chain whose blocks hold just the actions and rows that a test gives, in the layouts of any ABIs. */
export class ScriptedChain extends DevChain {
  #sequence = 1000

  constructor(abis) {
    super({ seed: 1 })
    this.abis = abis
    this.script({})
    this.head.accounts = Object.entries(abis)
  }

  /** Adds a block, and returns its number. A row with `layout` is encoded by another contract's ABI. */
  script({ actions = [], rows = [] }) {
    this.fork(0)
    this.head.transactions = actions.map(([contract, action, data]) => {
      const [abi, sequence] = [this.abis[contract], ++this.#sequence]
      const values = abi.structs.find(({ name }) => name === action).fields.map(({ name }) => data[name])
      const counters = { sequence, recvSequence: sequence, authSequence: sequence, ordinal: 1, creator: 0 }
      const trace = { contract, action, actor: 'alice', receiver: contract, abi, values, ...counters }
      return { id: this.transaction([]).id, traces: [trace] }
    })
    this.head.deltas = rows.map(({ data, present = true, layout, ...row }) => {
      const abi = this.abis[layout ?? row.contract]
      const { type } = abi.tables.find(({ name }) => name === row.table)
      const struct = abi.structs.find(({ name }) => name === type)
      return {
        row: { ...row, values: struct.fields.map(({ name }) => data[name]) },
        present,
        // The dev chain takes a table's name for that of its struct.
        abi: { ...abi, structs: [{ ...struct, name: row.table }, ...abi.structs] },
      }
    })
    return this.head.num
  }
}
