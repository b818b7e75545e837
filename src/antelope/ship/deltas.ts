import type { AbiTypes } from '../abi-types.js'
import { ByteReader } from '../byte-reader.js'
import { uint64At } from '../integers.js'
import { type NameSet, readName } from '../name.js'
import { compileWalk, markPlans, type Walk, walkAll } from './walker.js'

/** A change of a contract's row. Offsets are into the deltas. */
export interface ScannedRow {
  contract: string
  table: string
  scope: string
  payer: string
  key: bigint
  present: boolean
  start: number
  end: number
}

export interface ScannedDeltas {
  /** In wire order. They are read anew each time, since a block may hold a whole chain's state. */
  rows: Iterable<ScannedRow>
  /** The ABI of each wanted account that changed. */
  abis: { contract: string; abi: Buffer }[]
}

const AT = markPlans('name', 'rows', 'code', 'scope', 'table', 'primary_key', 'payer', 'value', 'abi')

export class DeltaScanner {
  private readonly marks = new Int32Array(Object.keys(AT).length)
  private readonly walkTables: Walk
  private readonly walkRow: Walk
  private readonly walkAccount: Walk
  private tables: { name: number; rows: number }[] = []

  constructor(types: AbiTypes) {
    const after = (): void => void this.tables.push({ name: this.offset(AT.name), rows: this.offset(AT.rows) })
    this.walkTables = compileWalk(types, 'table_delta[]', { fields: AT, after }, this.marks)
    this.walkRow = compileWalk(types, 'contract_row', { fields: AT }, this.marks)
    this.walkAccount = compileWalk(types, 'account', { fields: AT }, this.marks)
  }

  /** All that is malformed is found here, and not later when the rows are read. */
  scan(deltas: Buffer, contracts: NameSet | undefined): ScannedDeltas {
    const abis = this.accounts(deltas, contracts)
    const withRows = this.tablesCalled('contract_row', deltas).filter((at) => this.wantsAny(deltas, at, contracts))
    return { abis, rows: { [Symbol.iterator]: () => this.rows(deltas, withRows, contracts) } }
  }

  /** Those of the accounts, or of all, that the deltas list. It does not look into the rows of contracts. */
  accounts(deltas: Buffer, names: NameSet | undefined): ScannedDeltas['abis'] {
    this.tables = []
    walkAll(this.walkTables, deltas)
    const abis: ScannedDeltas['abis'] = []
    for (const at of this.tablesCalled('account', deltas)) {
      const reader = new ByteReader(deltas, at)
      for (let left = reader.varuint(); left > 0; left--) {
        this.nextRow(reader, this.walkAccount)
        if (names?.has(deltas, this.offset(AT.name)) === false) continue
        abis.push({
          contract: readName(deltas, this.offset(AT.name)),
          abi: new ByteReader(deltas, this.offset(AT.abi)).blob(),
        })
      }
    }
    return abis
  }

  /** Where their rows begin. */
  private tablesCalled(name: string, deltas: Buffer): number[] {
    return this.tables.filter((table) => new ByteReader(deltas, table.name).text() === name).map(({ rows }) => rows)
  }

  /** It reads on after a row that is wanted, to check the others. */
  private wantsAny(deltas: Buffer, rowsAt: number, contracts: NameSet | undefined): boolean {
    const reader = new ByteReader(deltas, rowsAt)
    let found = false
    for (let left = reader.varuint(); left > 0; left--) {
      this.nextRow(reader, this.walkRow)
      found ||= contracts?.has(deltas, this.offset(AT.code)) ?? true
    }
    return found
  }

  private offset({ mark }: { mark: number }): number {
    return this.marks[mark] as number
  }

  /** EOSIO 2.1 tells a changed row from a new one, by 1 and 2. */
  private nextRow(reader: ByteReader, walk: Walk): boolean {
    const present = reader.byte() !== 0
    const start = reader.skip(reader.varuint())
    walkAll(walk, reader.bytes, start, reader.at)
    return present
  }

  private *rows(deltas: Buffer, tables: number[], contracts: NameSet | undefined): Generator<ScannedRow> {
    const value = new ByteReader(deltas)
    for (const at of tables) {
      const reader = new ByteReader(deltas, at)
      for (let left = reader.varuint(); left > 0; left--) {
        const present = this.nextRow(reader, this.walkRow)
        if (contracts?.has(deltas, this.offset(AT.code)) === false) continue
        value.at = this.offset(AT.value)
        yield {
          contract: readName(deltas, this.offset(AT.code)),
          table: readName(deltas, this.offset(AT.table)),
          scope: readName(deltas, this.offset(AT.scope)),
          payer: readName(deltas, this.offset(AT.payer)),
          key: uint64At(deltas, this.offset(AT.primary_key)),
          present,
          start: value.skip(value.varuint()),
          end: value.at,
        }
      }
    }
  }
}
