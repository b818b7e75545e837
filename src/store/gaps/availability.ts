import { sql } from 'kysely'
import { type Range, Ranges } from '../../runtime/ranges.js'
import type { Session } from '../database.js'

export async function markUnavailable(session: Session, chain: string, { first, last }: Range): Promise<void> {
  await session.rows(sql`
    UPDATE internal.progress SET unavailable = unavailable + ${Ranges.span(first, last)}::int4multirange
    WHERE chain = ${chain}`)
}

export async function markAvailable(session: Session, chain: string, { first, last }: Range): Promise<void> {
  await session.rows(sql`
    UPDATE internal.progress SET unavailable = unavailable - ${Ranges.span(first, last)}::int4multirange
    WHERE chain = ${chain}`)
}
