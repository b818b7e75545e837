import type { ReactNode } from 'react'

interface Props {
  title: string
  about: string
  /** What stands beside the title. */
  aside?: ReactNode
  error: string | undefined
  /** Undefined until the first result has come. */
  rows: ReactNode[] | undefined
  footer?: ReactNode
}

export function Card({ title, about, aside, error, rows, footer }: Props) {
  return (
    <section className="card" aria-label={title}>
      <header>
        <div>
          <h2>{title}</h2>
          <p>{about}</p>
        </div>
        {aside}
      </header>
      {error && <p className="notice">{error}</p>}
      {rows?.length ? <ol>{rows}</ol> : <p className="empty">{rows ? 'Nothing yet' : 'Loading…'}</p>}
      {footer && <footer>{footer}</footer>}
    </section>
  )
}
