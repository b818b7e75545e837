import { abiAt, readPresentAbi } from '../indexer/abi-history.js'
import type { Chain } from '../indexer/chain.js'
import { getRawAbi } from '../node/chain-api.js'
import {
  type AbiVersion,
  ASSUMED,
  abiHash,
  abiVersionAt,
  contractsWithAssumedAbis,
  insertAbiVersion,
  listAbiVersions,
  markDisproved,
  NO_ABI,
  removeAssumedAbi,
  sameMark,
} from '../store/abi-versions.js'
import { Coverage } from '../store/coverage.js'
import type { Session, Transaction } from '../store/database.js'
import { readSnapshot, writeLocked } from '../store/progress.js'
import { Ranges } from '../store/ranges.js'
import { requestRewrite } from '../store/rewrites.js'
import { headChecker } from './head-check.js'

/** An assumed version, in the light of what is stored now. */
interface Assumption {
  version: AbiVersion
  before: AbiVersion | undefined
  /** The blocks that were decoded with it. */
  blocks: Ranges
  /** 'reached': history now joins it, and tells the truth. 'lasting': the blocks under it will not be stored. */
  standing: 'reached' | 'soon reached' | 'lasting'
  /** The ABI changed after its block and before it was read, so it may be another than the one then in force. */
  disproved: boolean
}

async function readAssumptions(
  session: Session,
  chain: string,
  contract: string,
  coverage: Coverage,
): Promise<Assumption[]> {
  const versions = await listAbiVersions(session, chain, contract)
  return versions.flatMap((version, index): Assumption[] => {
    if (!version.assumed) return []
    const [before, after] = [versions[index - 1], versions[index + 1]]
    const unwatched = Ranges.span(before ? before.block + Number(!before.assumed) : 1, version.block - 1).minus(
      coverage.watched(contract),
    )
    const isDue = coverage.due(coverage.entriesFor(contract)).minus(coverage.progress.snapshots).includes(unwatched)
    const change = versions.slice(index).find(({ assumed }) => !assumed)
    return [
      {
        version,
        before,
        blocks: Ranges.span(version.block, after && after.block - Number(after.assumed)),
        standing: unwatched.isEmpty ? 'reached' : isDue ? 'soon reached' : 'lasting',
        disproved: version.readAt ? change !== undefined && change.block <= version.readAt.num : version.disproved,
      },
    ]
  })
}

const isOpen = ({ standing, disproved, version }: Assumption): boolean =>
  standing === 'reached' || (standing === 'lasting' && disproved !== version.disproved)

/** Checks each assumed ABI against the history that is stored by now, and has what it got wrong decoded again. */
export async function reviewAssumedAbis(chain: Chain, signal: AbortSignal): Promise<void> {
  const { database, name } = chain
  const contracts = await contractsWithAssumedAbis(database, name)
  const assumptions = await readSnapshot(database, async (session) => {
    const coverage = await Coverage.read(session, name)
    const all: Assumption[] = []
    for (const contract of contracts) all.push(...(await readAssumptions(session, name, contract, coverage)))
    return all
  })
  for (const contract of new Set(assumptions.filter(isOpen).map(({ version }) => version.contract))) {
    await writeLocked(database, name, async (transaction) => {
      const coverage = await Coverage.read(transaction, name)
      for (;;) {
        const open = (await readAssumptions(transaction, name, contract, coverage)).find(isOpen)
        if (!open) return
        await settle(chain, transaction, open)
      }
    })
  }
  await rereadDoubtful(
    chain,
    assumptions.filter((one) => one.standing === 'lasting' && !isOpen(one)),
    signal,
  )
}

async function settle(
  { name, log }: Chain,
  transaction: Transaction,
  { version, before, blocks, standing, disproved }: Assumption,
): Promise<void> {
  const { contract, block } = version
  if (standing === 'reached') {
    await removeAssumedAbi(transaction, name, version)
    if (sameMark(version, before ?? NO_ABI)) return
    log.info(`the ABI assumed for ${contract} at block ${block} was not the true one, so its data is decoded again`)
  } else {
    await markDisproved(transaction, name, version, disproved)
    if (disproved) {
      log.warn(
        `the ABI of ${contract} in blocks ${blocks} is only assumed: the true one lies below the floor, so their data keeps raw`,
      )
    }
  }
  await requestRewrite(transaction, name, contract, blocks)
}

/** An assumption that was never read from a node, or was read on a branch since dropped, is read anew. */
async function rereadDoubtful(chain: Chain, assumptions: Assumption[], signal: AbortSignal): Promise<void> {
  const { database, name, rpc } = chain
  if (!rpc) return
  const check = await headChecker(chain, signal)
  for (const { version, blocks } of assumptions) {
    if (version.readAt && (await check(version.readAt)) !== 'dropped') continue
    const present = await readPresentAbi(rpc, version.contract, signal)
    await writeLocked(database, name, async (transaction) => {
      const { contract, block, disproved } = version
      await removeAssumedAbi(transaction, name, version)
      await insertAbiVersion(transaction, name, { contract, block, sequence: ASSUMED, disproved, ...present })
      if (abiHash(present.raw) !== version.hash) await requestRewrite(transaction, name, contract, blocks)
    })
  }
}

/** A contract that has done nothing in the stored blocks still needs its ABI, for its tables and its GraphQL types. */
export async function learnMissingAbis(chain: Chain, coverage: Coverage, signal: AbortSignal): Promise<void> {
  const { database, name, rpc } = chain
  const { tip } = coverage.progress
  const contracts = new Set(
    coverage.whitelist.entries.filter(({ startBlock }) => startBlock <= tip).map(({ contract }) => contract),
  )
  contracts.delete('*')
  for (const contract of contracts) {
    const isWatched = coverage.watched(contract).includes(Ranges.span(1, tip))
    if (!rpc || isWatched || (await abiVersionAt(database, name, contract, tip + 1))) continue
    if (await rpc.pinned((call) => getRawAbi(call, contract), signal))
      await abiAt(chain, contract, tip + 1, 'present', signal)
  }
}
