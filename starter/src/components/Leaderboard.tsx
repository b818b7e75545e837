import { useLiveQuery } from '../api/live-query'
import { SYMBOL } from '../config'
import { LeaderboardDocument } from '../generated/graphql'
import { Amount } from './Amount'
import { Avatar } from './Avatar'
import { Card } from './Card'

export function Leaderboard() {
  const { data, error } = useLiveQuery(LeaderboardDocument, { symbol: SYMBOL })
  return (
    <Card
      title="Leaderboard"
      about="Who has sent the most, as plugins/leaderboard.ts counts it."
      error={error}
      rows={data?.senders.map(({ account, total, transfers }, index) => (
        <li key={account} className="row">
          <span className="rank">{index + 1}</span>
          <Avatar account={account} />
          <div className="grow">
            <strong>{account}</strong> <small>{transfers.toLocaleString('en')} transfers</small>
            <progress value={total} max={data.senders[0]?.total} aria-hidden />
          </div>
          <Amount value={total} symbol={SYMBOL} />
        </li>
      ))}
    />
  )
}
