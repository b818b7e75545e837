import { sql } from 'kysely'
import type { Session } from './database.js'
import { type Range, Ranges } from './ranges.js'

export async function markUnavailable(session: Session, chain: string, { first, last }: Range): Promise<void> {
  await session.rows(sql`
    UPDATE internal.progress SET unavailable = unavailable + ${Ranges.span(first, last)}::int4multirange WHERE chain = ${chain}`)
}

export async function markAvailable(session: Session, chain: string, { first, last }: Range): Promise<void> {
  await session.rows(sql`
    UPDATE internal.progress SET unavailable = unavailable - ${Ranges.span(first, last)}::int4multirange WHERE chain = ${chain}`)
}
