import { setTimeout } from 'node:timers/promises'
import { getInfo } from '../../node/rpc/chain-api.js'
import type { RpcClient } from '../../node/rpc/client.js'
import { connectShip } from '../../node/ship/connection.js'
import type { Settings } from '../../settings/settings.js'

/** How far a node says that the chain is. */
export interface Head {
  /** EOSIO 2.0 does not tell it over SHiP. */
  chainId?: string | undefined
  head: { num: number }
  /** Only RPC tells it. */
  headTime?: string | undefined
  irreversible: { num: number }
}

/** Anybody may ask a health route, and a SHiP connection costs the node far more than a get_info. */
const SHIP_MEMORY_MS = 5000
/** Once one node has told its head, the other is waited for no longer than this. */
const GRACE_MS = 3000
const MOST_HANDSHAKE_BYTES = 2 ** 20

/** Asks the nodes themselves for the head, since the stored one is only as new as the last write. */
export class NodeHead {
  private readonly shipUrls: string[]
  private overShip: { at: number; heads: Promise<Head>[] } | undefined

  /** `handshakeMs` limits a connection to SHiP, whose answer may still serve a later caller. */
  constructor(
    { SHIP_WS_URL, SHIP_WS_URL_BACKUP }: Settings,
    private readonly rpc: RpcClient | undefined,
    private readonly handshakeMs: number,
  ) {
    this.shipUrls = [SHIP_WS_URL ?? [], SHIP_WS_URL_BACKUP ?? []].flat()
  }

  /** Whether the settings name any node. */
  get canAsk(): boolean {
    return this.rpc !== undefined || this.shipUrls.length > 0
  }

  /** What RPC says, and what SHiP says. */
  askBoth(timeoutMs: number): Promise<(Head | undefined)[]> {
    const asked = [this.askRpc(timeoutMs), this.askShip(timeoutMs)]
    const tooLate = new Promise<undefined>((resolve) => {
      for (const one of asked) void one.then((head) => head && resolve(setTimeout(GRACE_MS, undefined, { ref: false })))
    })
    return Promise.all(asked.map((one) => Promise.race([one, tooLate])))
  }

  /** Undefined if there is no RPC endpoint, or none answers in time. */
  async askRpc(timeoutMs: number): Promise<Head | undefined> {
    return this.rpc?.pinned(getInfo, AbortSignal.timeout(timeoutMs)).catch(() => undefined)
  }

  /** Of the first endpoint that answers in time. */
  private askShip(timeoutMs: number): Promise<Head | undefined> {
    if (!this.overShip || Date.now() - this.overShip.at > SHIP_MEMORY_MS)
      this.overShip = { at: Date.now(), heads: this.shipUrls.map((url) => statusAt(url, this.handshakeMs)) }
    const first = Promise.any(this.overShip.heads).catch(() => undefined)
    return Promise.race([first, setTimeout(timeoutMs, undefined, { ref: false })])
  }
}

async function statusAt(url: string, timeoutMs: number): Promise<Head> {
  const { socket, status } = await connectShip(url, { maxMessageBytes: MOST_HANDSHAKE_BYTES, timeoutMs })
  socket.close()
  return status
}
