// A page is "the transfers before this global_sequence", and not an offset, so new transfers do not shift it and an
// old page costs no more than the first. Each page is a live query, so a fork corrects it while it is shown.
import { useState } from 'react'
import { useLiveQuery } from '../api/live-query'
import { HistoryDocument, type HistorySubscription } from '../generated/graphql'
import { Amount } from './Amount'
import { Avatar } from './Avatar'
import { Card } from './Card'

const PAGE_SIZE = 8

interface Props {
  account: string
  onSelect(account: string): void
}

export function History({ account, onSelect }: Props) {
  // Where each page after the first begins. The last one is shown.
  const [cursors, setCursors] = useState<string[]>([])
  const before = cursors.at(-1)
  // One more than a page tells whether there is another.
  const { data, error } = useLiveQuery(HistoryDocument, { account, before, limit: PAGE_SIZE + 1 })
  const page = data?.transfers.slice(0, PAGE_SIZE)
  const next = data?.transfers[PAGE_SIZE] && page?.at(-1)?.global_sequence

  return (
    <Card
      title="History"
      about={`The transfers of ${account}, newest first.`}
      aside={<AccountSearch onSelect={onSelect} />}
      error={error}
      rows={page?.map((transfer) => (
        <Transfer key={`${transfer.transaction_id} ${transfer.global_sequence}`} account={account} {...transfer} />
      ))}
      footer={
        <>
          <button type="button" disabled={!before} onClick={() => setCursors(cursors.slice(0, -1))}>
            Newer
          </button>
          <span>Page {cursors.length + 1}</span>
          <button
            type="button"
            disabled={!next || next === before}
            onClick={() => next && setCursors([...cursors, next])}
          >
            Older
          </button>
        </>
      }
    />
  )
}

function AccountSearch({ onSelect }: Pick<Props, 'onSelect'>) {
  return (
    <form action={(form) => onSelect(String(form.get('account')))}>
      <input name="account" aria-label="Account" placeholder="Find an account" pattern="[a-z1-5.]{1,13}" required />
    </form>
  )
}

function Transfer({ account, block_num, timestamp, data }: HistorySubscription['transfers'][0] & { account: string }) {
  const isSent = data?.from === account
  const other = (isSent ? data.to : data?.from) ?? 'unknown'
  const { amount, symbol } = data?.quantity ?? {}
  return (
    <li className={isSent ? 'row' : 'row received'}>
      <Avatar account={other} />
      <div className="grow">
        {isSent ? 'To' : 'From'} <strong>{other}</strong>
        <p>
          {new Date(timestamp).toLocaleTimeString()} · block {block_num.toLocaleString('en')}
          {data?.memo && ` · ${data.memo}`}
        </p>
      </div>
      {amount && symbol && <Amount value={amount} symbol={symbol} sign={isSent ? '−' : '+'} />}
    </li>
  )
}
