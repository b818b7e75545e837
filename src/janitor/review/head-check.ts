import type { Position } from '../../antelope/ship/protocol.js'
import type { Chain } from '../../indexer/chain.js'
import { getBlockId, getInfo } from '../../node/rpc/chain-api.js'
import { storedBlocks } from '../../store/history/block-rows.js'
import type { ReviewFindings } from './review-findings.js'

/** 'stored': on our branch, and reversible. 'unseen': not on our branch, though it may yet be. */
type Verdict = 'final' | 'stored' | 'unseen' | 'dropped'

/** Tells what became of heads that the RPC node once had. It asks the node only where the stored blocks cannot tell. */
export class HeadCheck {
  private readonly verdicts = new Map<string, Verdict>()

  constructor(
    private readonly chain: Chain,
    private readonly irreversible: number,
    private readonly findings: ReviewFindings,
    private readonly signal: AbortSignal,
  ) {}

  /** Undefined if that takes RPC, and RPC fails. */
  async verdictOn({ num, id }: Position): Promise<Verdict | undefined> {
    const { database, name, rpc } = this.chain
    const { verdicts } = this
    if (verdicts.has(id)) return verdicts.get(id)
    const [stored] = await storedBlocks(database, name, { first: num, last: num })
    if (stored && num <= this.irreversible) verdicts.set(id, stored.id === id ? 'final' : 'dropped')
    else if (stored?.id === id) verdicts.set(id, 'stored')
    else if (rpc) {
      await this.findings.overRpc([], () =>
        rpc.pinned(async (call) => {
          const { head, irreversible } = await getInfo(call)
          const isDropped = num > head.num || ((await getBlockId(call, num)) ?? id) !== id
          verdicts.set(id, isDropped ? 'dropped' : !stored && num <= irreversible.num ? 'final' : 'unseen')
        }, this.signal),
      )
    }
    return verdicts.get(id)
  }
}
