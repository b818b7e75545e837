// A live query cannot tell a deposit that a fork dropped from one that never was. The event feed can: it gives each
// block, and an undo at each fork. `followEvents` keeps its place in the feed across any disconnection.
import { useEffect, useState } from 'react'
import { type Action, type FeedEvent, followEvents } from 'shipgraph/client'
import { DEPOSIT_ACCOUNT, GRAPHQL_URL, SYMBOL } from '../config'
import { RecentBlocksDocument } from '../generated/graphql'
import { client } from './client'

const KEPT_DEPOSITS = 100
const FINAL_BLOCKS_SHOWN = 30
const RETRY_MS = 2000

type Transfer = Action<{ from: string; quantity: string }>

interface Deposit {
  id: string
  from: string
  amount: string
  blockNum: number
  state: 'pending' | 'final' | 'forked'
}

/** The newest deposits, newest first. */
export function useDeposits() {
  const [result, setResult] = useState<{ deposits?: Deposit[]; error?: string }>({})
  useEffect(() => {
    const unmounted = new AbortController()
    const { signal } = unmounted
    async function follow() {
      while (!signal.aborted) {
        try {
          for await (const deposits of followDeposits(signal)) setResult({ deposits })
        } catch (error) {
          // The feed cannot go on from its place, as after the database was deleted. So it begins again.
          setResult({ error: (error as Error).message })
        }
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS))
      }
    }
    void follow()
    return () => unmounted.abort()
  }, [])
  return result
}

async function* followDeposits(signal: AbortSignal): AsyncGenerator<Deposit[]> {
  const { data, error } = await client.query(RecentBlocksDocument, {})
  if (error) throw error
  const status = data?.sync_status[0]
  if (!status?.floor_block) return

  const events = followEvents<Transfer>({
    url: GRAPHQL_URL,
    fromBlock: Math.max(status.floor_block, status.irreversible_block - FINAL_BLOCKS_SHOWN),
    actions: {
      contract: { _eq: 'eosio.token' },
      action: { _eq: 'transfer' },
      data: { _contains: { to: DEPOSIT_ACCOUNT } },
    },
    signal,
  })
  let deposits: Deposit[] = []
  for await (const event of events) {
    const arrived = depositsIn(event).reverse()
    // The chain may return to a block that it had dropped.
    const others = deposits.filter(({ id }) => !arrived.some((deposit) => deposit.id === id))
    deposits = [...arrived, ...others]
      .slice(0, KEPT_DEPOSITS)
      .map((deposit) => ({ ...deposit, state: stateAfter(event, deposit) }))
    yield deposits
  }
}

function depositsIn({ actions, block_id, block_num }: FeedEvent<Transfer>): Deposit[] {
  return actions.flatMap(({ global_sequence, data }) => {
    const [amount, symbol] = data.quantity.split(' ')
    if (!amount || symbol !== SYMBOL) return []
    // A fork gives the global_sequence of a dropped deposit to another, so the id names the block too.
    return { id: `${block_id} ${global_sequence}`, from: data.from, amount, blockNum: block_num, state: 'pending' }
  })
}

function stateAfter(event: FeedEvent<Transfer>, { state, blockNum }: Deposit): Deposit['state'] {
  if (state !== 'pending') return state
  if (event.type === 'undo' && blockNum > event.block_num) return 'forked'
  return blockNum <= event.irreversible_block_num ? 'final' : 'pending'
}
