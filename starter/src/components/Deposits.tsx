import { useDeposits } from '../api/deposits'
import { DEPOSIT_ACCOUNT, SYMBOL } from '../config'
import { Amount } from './Amount'
import { Avatar } from './Avatar'
import { Card } from './Card'

const ROWS = 8
const LABELS = { pending: 'pending', final: 'final', forked: 'forked away' }

export function Deposits() {
  const { deposits, error } = useDeposits()
  const lastForked = deposits?.find(({ state }) => state === 'forked')
  return (
    <Card
      title="Deposits"
      about={`Transfers to ${DEPOSIT_ACCOUNT}. Credit one only when it is final.`}
      error={error}
      rows={deposits?.slice(0, ROWS).map(({ id, from, amount, blockNum, state }) => (
        <li key={id} className={`row ${state}`}>
          <Avatar account={from} />
          <div className="grow">
            <strong>{from}</strong>
            <p>block {blockNum.toLocaleString('en')}</p>
          </div>
          <div className="outcome">
            <Amount value={amount} symbol={SYMBOL} />
            <span className={`badge ${state}`}>{LABELS[state]}</span>
          </div>
        </li>
      ))}
      footer={
        <span>
          {lastForked
            ? `A fork dropped ${lastForked.amount} ${SYMBOL} from ${lastForked.from} in block ${lastForked.blockNum}.`
            : 'A fork can still drop a deposit while it is pending.'}
        </span>
      }
    />
  )
}
