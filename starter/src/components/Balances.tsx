import { useLiveQuery } from '../api/live-query'
import { SYMBOL } from '../config'
import { BalancesDocument } from '../generated/graphql'
import { Amount } from './Amount'
import { Avatar } from './Avatar'
import { Card } from './Card'

export function Balances({ selected, onSelect }: { selected: string; onSelect(account: string): void }) {
  const { data, error } = useLiveQuery(BalancesDocument, { symbol: SYMBOL })
  return (
    <Card
      title="Balances"
      about="The largest holders. Pick one to see its history."
      error={error}
      rows={data?.balances.map(({ account, data }) => (
        <li key={account}>
          <button type="button" className="row" aria-pressed={account === selected} onClick={() => onSelect(account)}>
            <Avatar account={account} />
            <strong className="grow">{account}</strong>
            {data?.balance?.amount && <Amount value={data.balance.amount} symbol={SYMBOL} />}
          </button>
        </li>
      ))}
    />
  )
}
