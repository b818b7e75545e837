import { type Insertable, sql, type Updateable } from 'kysely'
import type { Entry } from '../../whitelist/manifest.js'
import { selectEntries } from '../catalog/whitelist-queries.js'
import type { Session } from '../database.js'
import type { ConsumerId } from '../feed/consumers.js'
import type { Row, Schema } from '../schema/schema.js'

/** One filling of a plugin's tables, from its first block on. */
export type Build = Row<'internal.plugin_builds'>

export interface PluginBuilds {
  /** The tables that readers see. */
  live: Build | undefined
  /** Those that are to replace them. */
  next: Build | undefined
  /** Whether the plugin has taken any block, with or without tables. */
  hasBegun: boolean
}

/** The consumer that fills a plugin's new tables, with a cursor and a lease of its own. */
export const rebuildOf = (name: string): string => `${name} (rebuild)`

/** Until the transaction ends, no other makes, discards or swaps a build. */
export async function lockBuilds(session: Session): Promise<void> {
  await session.rows(sql`SET LOCAL lock_timeout = '10s'; SELECT pg_advisory_xact_lock(hashtext('shipgraph builds'))`)
}

export async function readBuilds(session: Session, { chain, name }: ConsumerId): Promise<PluginBuilds> {
  const rows = await session.rows(sql<Build & { name: string; cursor: string | null }>`
    SELECT c.name, c.cursor, b.* FROM internal.consumers c
    LEFT JOIN internal.plugin_builds b ON b.chain = c.chain AND b.consumer = c.name
    WHERE c.chain = ${chain} AND c.name IN (${name}, ${rebuildOf(name)})`)
  return {
    live: rows.find(({ consumer }) => consumer === name),
    next: rows.find(({ consumer }) => consumer === rebuildOf(name)),
    hasBegun: rows.some((row) => row.name === name && row.cursor !== null),
  }
}

export function readEntries(session: Session, chain: string): Promise<Entry[]> {
  return selectEntries(session).where('w.chain', '=', chain).execute()
}

/** A build of another plugin, or of another chain, that has one of the tables. */
export function findRival(session: Session, { chain, name }: ConsumerId, tables: string[]): Promise<Build | undefined> {
  return session.first(sql<Build>`
    SELECT * FROM internal.plugin_builds
    WHERE tables && ${tables} AND NOT (chain = ${chain} AND consumer IN (${name}, ${rebuildOf(name)})) ORDER BY id`)
}

export async function addBuild(session: Session, build: Insertable<Schema['internal.plugin_builds']>): Promise<Build> {
  const { kysely } = session
  await kysely
    .insertInto('internal.consumers')
    .values({ chain: build.chain, name: build.consumer })
    .onConflict((conflict) => conflict.doNothing())
    .execute()
  return kysely.insertInto('internal.plugin_builds').values(build).returningAll().executeTakeFirstOrThrow()
}

export async function updateBuild(
  session: Session,
  build: Build,
  change: Updateable<Schema['internal.plugin_builds']>,
): Promise<void> {
  await session.kysely.updateTable('internal.plugin_builds').set(change).where('id', '=', build.id).execute()
  Object.assign(build, change)
}

/** The plugin keeps its cursor, and its tables stay as they are. */
export async function forgetBuild(session: Session, { id, chain, consumer }: Build): Promise<void> {
  await interrupt(session, { chain, name: consumer })
  await session.kysely.deleteFrom('internal.plugin_builds').where('id', '=', id).execute()
}

/** Whichever process runs the consumer can commit no more, and another may take it at once. */
async function interrupt(session: Session, { chain, name }: ConsumerId): Promise<void> {
  await session.rows(sql`UPDATE internal.consumers SET events = events + 1 WHERE chain = ${chain} AND name = ${name}`)
  await session.rows(sql`DELETE FROM internal.leases WHERE chain = ${chain} AND task = ${name}`)
}

/** With it go its build and its undo log. Returns how many events it had taken. */
export async function deleteConsumer(session: Session, { chain, name }: ConsumerId): Promise<string> {
  const gone = await session.first(sql<{ events: string }>`
    DELETE FROM internal.consumers WHERE chain = ${chain} AND name = ${name} RETURNING events`)
  await session.rows(sql`DELETE FROM internal.leases WHERE chain = ${chain} AND task = ${name}`)
  return gone?.events ?? '0'
}

/** Gives a rebuild the plugin's own name. Its count of events passes any that an older process may hold. */
export async function promoteBuild(session: Session, { chain, consumer }: Build, name: string): Promise<void> {
  const events = await deleteConsumer(session, { chain, name })
  await session.rows(sql`
    UPDATE internal.consumers SET name = ${name}, events = events + ${events} + 1
    WHERE chain = ${chain} AND name = ${consumer}`)
}

/**
 * Locks the build's cursor, and sets the transaction up for the plugin: a plain name is then one of `app`.
 * Fails if the build is gone.
 */
export async function enterBuild(session: Session, { id, chain, consumer }: Build): Promise<void> {
  const entered = await session.first(sql`
    WITH held AS MATERIALIZED (
      SELECT b.id FROM internal.consumers c JOIN internal.plugin_builds b ON b.chain = c.chain AND b.consumer = c.name
      WHERE b.id = ${id} AND c.chain = ${chain} AND c.name = ${consumer} FOR NO KEY UPDATE OF c)
    SELECT set_config('shipgraph.undo_build', id::text, true), ${PUT_APP_FIRST} FROM held`)
  if (!entered) throw new Error('its cursor has been moved from elsewhere')
}

const PUT_APP_FIRST = sql`set_config('search_path', 'app, ' || current_setting('search_path'), true)`

export async function putAppFirst(session: Session): Promise<void> {
  await session.rows(sql`SELECT ${PUT_APP_FIRST}`)
}

/** The time so long ago by the database's clock, which all processes share. */
export async function timeAgo(session: Session, ms: number): Promise<Date> {
  const row = await session.first(sql<{ time: Date }>`
    SELECT clock_timestamp() - ${ms}::float8 * interval '1 ms' AS time`)
  return row?.time as Date
}
