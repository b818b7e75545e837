import { UsageError } from '../../runtime/errors.js'
import { Backoff, sleep } from '../../runtime/waiting.js'
import { type ChainInfo, getInfo } from './chain-api.js'
import type { RpcClient } from './client.js'

/**
 * Asks until an endpoint answers, and gives undefined if the patience ends or the signal aborts first. The client
 * itself logs why one does not answer. It throws only if all are of another chain.
 */
export async function awaitRpc(
  rpc: RpcClient,
  signal: AbortSignal,
  patienceMs?: number,
): Promise<ChainInfo | undefined> {
  const done = new AbortController()
  const waiting = AbortSignal.any([signal, done.signal])
  if (patienceMs !== undefined) void sleep(patienceMs, waiting).then(() => done.abort())
  try {
    for (const backoff = new Backoff(500); !waiting.aborted; await backoff.wait(waiting)) {
      const info = await rpc.pinned(getInfo, waiting).catch((error) => {
        if (error instanceof UsageError) throw error
      })
      if (info) return info
    }
    return undefined
  } finally {
    done.abort()
  }
}
