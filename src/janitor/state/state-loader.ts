import { ContractAbi } from '../../antelope/contract-abi.js'
import { bigIntToName, nameToBigInt } from '../../antelope/name.js'
import type { Position } from '../../antelope/ship/protocol.js'
import type { Chain } from '../../indexer/chain.js'
import { MappedContracts } from '../../indexer/mapped-contracts.js'
import { getHeadFrom, getRawAbi, type RpcCall } from '../../node/rpc/chain-api.js'
import type { RpcClient } from '../../node/rpc/client.js'
import { BEHIND_ADVICE } from '../../node/rpc/endpoint.js'
import { UnusableAnswer } from '../../node/rpc/errors.js'
import { listTableNames } from '../../node/rpc/table-pages.js'
import { isLastingRefusal, TableReader } from '../../node/rpc/table-reader.js'
import { readSegments } from '../../node/rpc/table-walk.js'
import { CopyWriter } from '../../postgres/copy-writer.js'
import { readWhitelist } from '../../store/catalog/whitelist.js'
import { lastFork } from '../../store/forks/fork-log.js'
import { storedBlocks } from '../../store/history/block-rows.js'
import { writeBaseRow } from '../../store/history/row-formats.js'
import type { Lease } from '../../store/progress/leases.js'
import { readProgress, writeLocked } from '../../store/progress/progress.js'
import { commitLoadedRows, commitUnreadable } from '../../store/state/loaded-rows.js'
import {
  beginLoad,
  finishLoad,
  listLoads,
  readLoad,
  type StateLoad,
  UNLISTED_TABLES,
} from '../../store/state/state-loads.js'
import { hasScope, selectScopes } from '../../whitelist/selection.js'

const REPORT_EVERY_MS = 10_000

/** Reads a table's rows over RPC, from where its load stands to the end. */
export async function loadState(chain: Chain, rpc: RpcClient, id: string, lease: Lease): Promise<void> {
  rpc.noteHead((await readProgress(chain.database, chain.name)).node_head)
  // One endpoint serves it all, since its head says which branch the rows are from.
  return rpc.pinned(async (call) => {
    const load = await readLoad(chain.database, id)
    if (!load || load.done) return
    const head = (): Promise<Position> => getHeadFrom(call, load.stamp)
    const forks = await lastFork(chain.database, chain.name)
    const before = await head()
    await refuseDroppedBranch(chain, before)
    const abi = ContractAbi.fromBytes((await getRawAbi(call, load.contract)) ?? Buffer.alloc(0))
    const giveUp = async (reason: string): Promise<void> => {
      await commitUnreadable(chain.database, chain.name, load, {
        reason,
        heads: [before, await head()],
        lastFork: forks,
      })
      chain.log.warn(
        `${load.contract} ${load.table} cannot be read over RPC, since ${reason}: ` +
          'it has only the rows that the stored blocks changed',
      )
    }
    if (load.table === UNLISTED_TABLES) return findUnlistedTables(chain, call, load, abi)
    if (!abi.tableNames().includes(load.table)) return giveUp('the ABI does not list it')
    await readTable(chain, call, load, { abi, head, before, forks }, lease).catch((error) => {
      if (!isLastingRefusal(error)) throw error
      return giveUp(`the node refuses it (${error.kind})`)
    })
  }, lease.signal)
}

/** A node that lost its peers during a fork stays on the losing side. Its rows would be read again and again. */
async function refuseDroppedBranch({ database, name }: Chain, { num, id }: Position): Promise<void> {
  if (num > (await readProgress(database, name)).irreversible) return
  const [final] = await storedBlocks(database, name, { first: num, last: num })
  if (final && final.id !== id)
    throw new UnusableAnswer(`it is behind the chain, at a block ${num} that a fork has dropped`, BEHIND_ADVICE)
}

interface Reading {
  abi: ContractAbi
  head: () => Promise<Position>
  /** The head, and the newest fork, before the ABI was read. */
  before: Position
  forks: string
}

async function readTable(
  chain: Chain,
  call: RpcCall,
  load: StateLoad,
  { abi, head, before, forks }: Reading,
  lease: Lease,
): Promise<void> {
  const { database, name, settings, log } = chain
  const { contract, table, selection, stamp } = load
  const whitelist = await readWhitelist(database, name)
  const mapped = new MappedContracts(whitelist.mappings)
  const decoding = { decode: (mapped.override(contract, stamp) ?? abi).table(table), keepRaw: false }
  const label = mapped.labeller(contract, table)
  const writer = { database, chain: name, lease, whitelistVersion: whitelist.version, entries: [] }
  const segments = readSegments(call, new TableReader({ contract, table, pageLimit: settings.TABLE_ROWS_PAGE_LIMIT }), {
    contract,
    table,
    from: { scope: nameToBigInt(load.next.scope), key: BigInt(load.next.key) },
    only: selection.only?.map(nameToBigInt),
    wants: (scope) => hasScope(selection, bigIntToName(scope)),
    concurrency: settings.RPC_CONCURRENCY,
    mark: async () => ({ forks: await lastFork(database, name), head: await head() }),
  })
  let [from, reportedAt, earlier] = [load.next, Date.now(), [{ forks, head: before }]]
  for await (const segment of segments) {
    const rows = new CopyWriter()
    for (const { scope, key, payer, bytes } of segment.rows) {
      const row = {
        contract,
        table,
        scope: bigIntToName(scope),
        key,
        payer,
        present: true,
        start: 0,
        end: bytes.length,
      }
      writeBaseRow(rows, name, { block: stamp, row, bytes, decoding, label })
    }
    const next = segment.next && { scope: bigIntToName(segment.next.scope), key: segment.next.key.toString() }
    const marks = [...earlier, ...segment.marks]
    const total = await commitLoadedRows(writer, load, {
      from,
      next,
      rows,
      count: segment.rows.length,
      heads: marks.map((mark) => mark.head),
      lastFork: marks[0]?.forks ?? forks,
    })
    if (!next) log.info(`loaded ${total} rows of ${contract} ${table} over RPC`)
    if (!next || lease.signal.aborted) return
    ;[from, earlier] = [next, []]
    if (Date.now() - reportedAt < REPORT_EVERY_MS) continue
    log.info(`loading ${contract} ${table} over RPC: ${total} rows so far, at scope ${next.scope}`)
    reportedAt = Date.now()
  }
}

/** Gives each table that has rows on the node, and is not in the ABI, a load of its own, which then reports it. */
async function findUnlistedTables(
  { database, name }: Chain,
  call: RpcCall,
  search: StateLoad,
  abi: ContractAbi,
): Promise<void> {
  const { contract, stamp } = search
  const unlisted = (await listTableNames(call, contract)).filter((table) => !abi.tableNames().includes(table))
  await writeLocked(database, name, async (transaction) => {
    const { entries } = await readWhitelist(transaction, name)
    const loads = await listLoads(transaction, name)
    for (const table of unlisted) {
      const selection = selectScopes(entries, contract, table)
      if (!selection || loads.some((load) => load.contract === contract && load.table === table)) continue
      await beginLoad(transaction, name, { contract, table, selection, stamp, deltasFrom: stamp + 1, done: false })
    }
    await finishLoad(transaction, search)
  })
}
