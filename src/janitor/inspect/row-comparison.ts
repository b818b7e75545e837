import { isDeepStrictEqual } from 'node:util'
import { ContractAbi, decodesExactly, decodeToValue } from '../../antelope/contract-abi.js'
import { bigIntToName, nameToBigInt } from '../../antelope/name.js'
import type { Chain } from '../../indexer/chain.js'
import { MappedContracts } from '../../indexer/mapped-contracts.js'
import { getRawAbi, type RpcCall } from '../../node/rpc/chain-api.js'
import { listTableNames } from '../../node/rpc/table-pages.js'
import { isLastingRefusal, TableReader } from '../../node/rpc/table-reader.js'
import { type RowPosition, readSegments } from '../../node/rpc/table-walk.js'
import { readWhitelist } from '../../store/catalog/whitelist.js'
import { abiVersionAt } from '../../store/history/abi-versions.js'
import { readSnapshot } from '../../store/progress/progress.js'
import { listTablesWithRows, readStoredRows, type StoredRow } from '../../store/state/row-inspection.js'
import { type LoadPosition, listTables, type TableName, UNLISTED_TABLES } from '../../store/state/state-loads.js'
import { type RowId, unsettledRows } from '../../store/state/table-rows.js'
import { hasScope, type ScopeSelection, selectScopes } from '../../whitelist/selection.js'

export interface RowDifference extends RowId {
  problem: string
}

export interface RowComparison {
  differences: RowDifference[]
  /** Tables that RPC cannot read. */
  unreadable: (TableName & { reason: string })[]
  compared: number
}

export const rowName = ({ contract, table, scope, row_key }: RowId): string =>
  `${contract}/${table}/${scope}/${row_key}`

/**
 * Compares the whitelisted tables, or only the scopes of `suspects`, with the node's; those that RPC cannot read, with
 * their deltas.
 */
export async function compareRows(chain: Chain, call: RpcCall, suspects?: RowId[]): Promise<RowComparison> {
  const { database, name } = chain
  const { entries, mappings } = await readWhitelist(database, name)
  const mapped = new MappedContracts(mappings)
  const known = (await listTables(database, name)).filter(({ table }) => table !== UNLISTED_TABLES)
  const held = await listTablesWithRows(database, name)
  const result: RowComparison = { differences: [], unreadable: [], compared: 0 }
  const all = suspects ?? [...known, ...held]
  for (const contract of new Set(all.map((table) => table.contract))) {
    const present = ContractAbi.fromBytes((await getRawAbi(call, contract)) ?? Buffer.alloc(0))
    const onNode = suspects ? [] : await listTableNames(call, contract)
    const tables = new Set([...all.filter((one) => one.contract === contract).map(({ table }) => table), ...onNode])
    const abis = new RowAbis(chain, mapped, contract)
    for (const table of tables) {
      const whitelisted = selectScopes(entries, contract, table)
      if (!whitelisted) continue
      const scopes = suspects
        ?.filter((row) => row.contract === contract && row.table === table)
        .map(({ scope }) => scope)
      const selection = scopes ? { only: [...new Set(scopes)].sort(), except: [] } : whitelisted
      const reason = present.tableNames().includes(table)
        ? await compareTable({ chain, call, contract, table, selection, present, abis, mapped }, result).catch(
            (error) => {
              if (!isLastingRefusal(error)) throw error
              return `the node refuses it (${error.kind})`
            },
          )
        : 'the ABI does not list it'
      if (!reason) continue
      if (onNode.includes(table) || held.some((one) => one.contract === contract && one.table === table))
        result.unreadable.push({ contract, table, reason })
      for (const row of await readSnapshot(database, (snapshot) =>
        unsettledRows(snapshot, name, { contract, table }, selection),
      ))
        result.differences.push({ ...row, problem: 'is not what its stored deltas say' })
    }
  }
  return result
}

interface TableToCompare extends TableName {
  chain: Chain
  call: RpcCall
  selection: ScopeSelection
  present: ContractAbi
  abis: RowAbis
  mapped: MappedContracts
}

const toLoadPosition = ({ scope, key }: RowPosition): LoadPosition => ({
  scope: bigIntToName(scope),
  key: key.toString(),
})

async function compareTable(what: TableToCompare, result: RowComparison): Promise<void> {
  const { chain, call, contract, table, selection } = what
  const { database, name, settings } = chain
  let from: RowPosition = { scope: 0n, key: 0n }
  const segments = readSegments(call, new TableReader({ contract, table, pageLimit: settings.TABLE_ROWS_PAGE_LIMIT }), {
    contract,
    table,
    from,
    only: selection.only?.map(nameToBigInt),
    wants: (scope) => hasScope(selection, bigIntToName(scope)),
    concurrency: settings.RPC_CONCURRENCY,
    mark: async () => {},
  })
  for await (const { rows, next } of segments) {
    const stored = await readStoredRows(database, name, what, toLoadPosition(from), next && toLoadPosition(next))
    const ours = new Map(stored.map((row) => [rowName(row), row]))
    for (const theirs of rows) {
      const id = { contract, table, scope: bigIntToName(theirs.scope), row_key: theirs.key.toString() }
      const row = ours.get(rowName(id))
      ours.delete(rowName(id))
      const problem = row ? await differenceOf(what, row, theirs) : 'is missing'
      if (problem) result.differences.push({ ...id, problem })
    }
    for (const { scope, row_key } of ours.values())
      result.differences.push({ contract, table, scope, row_key, problem: 'is not on the chain' })
    result.compared += rows.length
    from = next ?? from
  }
}

async function differenceOf(
  what: TableToCompare,
  row: StoredRow,
  theirs: { key: bigint; payer: string; bytes: Buffer },
): Promise<string | undefined> {
  // A row that came over RPC was decoded with the ABI of that moment, which may be later than its stamp.
  const abis = [await what.abis.atEndOf(row.block_num), ...(row.loaded ? [what.present] : [])]
  const readings = abis.map((abi) => decodeToValue(abi.table(row.table), theirs.bytes))
  const fits = (data: unknown): boolean =>
    (data === undefined ? row.raw !== null : row.decode_error === null) && sameJson(row.data, data ?? {})
  const fitting = abis.filter((_, index) => fits(readings[index]))
  if (fitting.length === 0) {
    const onNode = readings[0] ?? theirs.bytes.toString('hex')
    return `has data ${JSON.stringify(row.data)}, and the node ${JSON.stringify(onNode)}`
  }
  if (!row.raw && !fitting.some((abi) => decodesExactly(abi.table(row.table), theirs.bytes)))
    return `lacks raw, though its data does not tell the node's bytes ${theirs.bytes.toString('hex')}`
  if (row.raw && !row.raw.equals(theirs.bytes))
    return `has raw ${row.raw.toString('hex')}, and the node ${theirs.bytes.toString('hex')}`
  if (row.payer !== theirs.payer) return `has the payer ${row.payer}, and the node ${theirs.payer}`
  const label =
    (row.decode_error ? undefined : what.mapped.labeller(row.contract, row.table)?.(row.data, theirs.key)) ??
    row.row_key
  return row.primary_key === label
    ? undefined
    : `has the primary_key ${JSON.stringify(row.primary_key)}, not ${JSON.stringify(label)}`
}

/** jsonb has no negative zero. */
const sameJson = (stored: unknown, decoded: unknown): boolean =>
  isDeepStrictEqual(stored, JSON.parse(JSON.stringify(decoded)))

/** The ABIs under which a contract's rows were written. */
class RowAbis {
  /** Each holds from its first block up to one at which it was found. */
  private readonly found: { first: number; last: number; abi: ContractAbi }[] = []

  constructor(
    private readonly chain: Chain,
    private readonly mapped: MappedContracts,
    private readonly contract: string,
  ) {}

  async atEndOf(block: number): Promise<ContractAbi> {
    const known =
      this.mapped.override(this.contract, block) ??
      this.found.find(({ first, last }) => first <= block && block <= last)?.abi
    if (known) return known
    const version = await abiVersionAt(this.chain.database, this.chain.name, this.contract, block + 1)
    const abi = ContractAbi.fromBytes(version?.raw ?? Buffer.alloc(0))
    this.found.push({ first: version?.block ?? 0, last: block, abi })
    return abi
  }
}
