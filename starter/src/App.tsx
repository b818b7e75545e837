import { useState } from 'react'
import { useConnection } from './api/client'
import { useLiveQuery } from './api/live-query'
import { Balances } from './components/Balances'
import { Deposits } from './components/Deposits'
import { History } from './components/History'
import { Leaderboard } from './components/Leaderboard'
import { DEPOSIT_ACCOUNT, GRAPHQL_URL } from './config'
import { StatusDocument } from './generated/graphql'

export function App() {
  const [account, setAccount] = useState(DEPOSIT_ACCOUNT)
  const connection = useConnection()
  const status = useLiveQuery(StatusDocument, {}).data?.sync_status[0]

  return (
    <>
      <header className="top">
        <img src="/icon.svg" alt="" />
        <div>
          <h1>Token watch</h1>
          <p>eosio.token, live from shipgraph</p>
        </div>
        <dl className="figures">
          <div>
            <dt>Chain</dt>
            <dd>{status?.chain ?? '–'}</dd>
          </div>
          <div>
            <dt>Block</dt>
            <dd>{status?.last_block?.toLocaleString('en') ?? '–'}</dd>
          </div>
          <div>
            <dt>Final</dt>
            <dd>{status?.irreversible_block.toLocaleString('en') ?? '–'}</dd>
          </div>
        </dl>
        <span className={`badge ${connection}`}>{connection}</span>
      </header>
      {connection === 'offline' && (
        <p className="notice" role="alert">
          The API at {GRAPHQL_URL} is unreachable, so what you see may be out of date. Trying again…
        </p>
      )}
      <main>
        <Balances selected={account} onSelect={setAccount} />
        <Leaderboard />
        <History key={account} account={account} onSelect={setAccount} />
        <Deposits />
      </main>
    </>
  )
}
