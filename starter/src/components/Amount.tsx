interface Props {
  /** A decimal as text. It never becomes a number, which could round it. */
  value: string
  symbol: string
  sign?: '+' | '−'
}

export function Amount({ value, symbol, sign }: Props) {
  const [whole = '', fraction] = value.split('.')
  return (
    // A new key starts the highlight again.
    <data key={value} className="amount" value={value}>
      {sign}
      {whole.replace(/\B(?=(\d{3})+$)/g, ',')}
      <small>
        {fraction && `.${fraction}`} {symbol}
      </small>
    </data>
  )
}
