import { NodeError, RpcUnavailable } from '../../node/rpc/client.js'

/** What one review has against calling contracts ready. */
export class ReviewFindings {
  /** Their stored data is not what it should be. */
  readonly incomplete = new Set<string>()
  /** Nothing is known to be wrong with them, but something cannot be checked yet. They stay as they are. */
  readonly undecided = new Set<string>()
  /** The first failure of RPC. */
  failure: Error | undefined
  private isRpcDown = false

  /** Runs work that needs RPC. If that fails, only these contracts are held back, and the review goes on. */
  async overRpc(contracts: string[], work: () => Promise<void>): Promise<void> {
    try {
      if (!this.isRpcDown) return await work()
    } catch (error) {
      if (!(error instanceof RpcUnavailable || error instanceof NodeError)) throw error
      this.failure ??= error
      this.isRpcDown = error instanceof RpcUnavailable
    }
    for (const contract of contracts) this.undecided.add(contract)
  }
}
