import { sql } from 'kysely'
import { messageOf } from '../../runtime/errors.js'
import { withAdvice } from '../../runtime/problems.js'
import { sleep } from '../../runtime/waiting.js'
import { announce } from '../changes/changes.js'
import type { Session } from '../database.js'
import { findLackingAdditions } from './additions.js'
import { type Build, timeAgo } from './builds.js'
import { inApp, limitLockWaits, withPartitions } from './owned-tables.js'
import { runStatements } from './plugin-transaction.js'
import {
  functionsOver,
  isShadow,
  lockAppName,
  looseObjectsIn,
  moveObjects,
  relationsIn,
  shadowOf,
} from './shadow-schema.js'
import { attach, createView, listAttachments, listViews, withViewsOver } from './views.js'

const READER_PATIENCE_MS = 1000
const LOCK_FAILURES = ['55P03', '40P01']

/** A reader whose snapshot is older than the last rows of the new tables would see them half made. */
export async function awaitOlderReaders(session: Session, signal: AbortSignal): Promise<void> {
  const since = await timeAgo(session, 0)
  const older = sql`SELECT FROM pg_stat_activity
    WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()
      AND backend_xmin IS NOT NULL AND backend_xid IS NULL AND xact_start <= ${since} LIMIT 1`
  const deadline = Date.now() + READER_PATIENCE_MS
  while (!signal.aborted && Date.now() < deadline && (await session.first(older))) await sleep(20, signal)
}

/**
 * Puts what the shadow holds in the place of all in `app` that has the same names. What was tied to the old tables is
 * tied to the new. Nothing is dropped with CASCADE, so whatever cannot be kept fails the transaction.
 */
export async function swapTables(session: Session, build: Build, former: Build | undefined): Promise<void> {
  const shadow = shadowOf(build)
  const renamed = (text: string): string => text.replaceAll(`${shadow}.`, 'app.')
  await lockAppName(session)
  await limitLockWaits(session)
  await session.rows(sql`SET LOCAL search_path = pg_catalog`)
  const made = await session.rows(sql<{ name: string }>`
    SELECT relname AS name FROM pg_class WHERE oid IN (${relationsIn(shadow)})`)
  const names = made.map(({ name }) => name)
  const [old, replaced] = [inApp(names), withPartitions(names)]

  const newViews = await listViews(session, relationsIn(shadow))
  const oldViews = (await listViews(session, replaced)).filter(({ oid }) => !newViews.some((one) => one.oid === oid))
  const newAttachments = await listAttachments(session, relationsIn(shadow))
  const oldAttachments = await listAttachments(session, replaced)
  const unprecedented = await session.rows(sql<{ statement: string }>`
    SELECT format('GRANT %s ON app.%I TO %s', privilege_type, name,
      coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC')) AS statement
    FROM unnest(${names}::text[]) name, pg_default_acl, aclexplode(defaclacl)
    WHERE defaclnamespace = 'app'::regnamespace AND defaclobjtype = 'r' AND pg_get_userbyid(defaclrole) = current_user
      AND to_regclass(format('app.%I', name)) IS NULL`)
  // A table that the plugin has given up is no longer kept in step, so its keys would be in the way of every undo.
  const keys = await session.rows(sql<{ name: string; drop: string; add: string | null }>`
    SELECT format('the foreign key %I of %s', conname, conrelid::regclass) AS name,
      format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname) AS drop,
      CASE WHEN conrelid NOT IN (${inApp(former?.tables ?? [])}) THEN
        format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname, pg_get_constraintdef(oid)) END AS add
    FROM pg_constraint
    WHERE contype = 'f' AND conparentid = 0 AND confrelid IN (${replaced}) AND conrelid NOT IN (${replaced})`)
  const functions = await session.rows(sql<{ statement: string }>`
    SELECT format('DROP ROUTINE %s', oid::regprocedure) AS statement FROM pg_proc
    WHERE oid IN (${functionsOver(withViewsOver(replaced))}) AND pronamespace = 'app'::regnamespace
      AND proname IN (SELECT proname FROM pg_proc WHERE pronamespace = to_regnamespace(${shadow}))`)
  const tables = await session.rows(sql<{ statement: string }>`
    SELECT 'DROP TABLE ' || string_agg(oid::regclass::text, ', ' ORDER BY relname) AS statement FROM pg_class
    WHERE oid IN (${old}) AND relkind IN ('r', 'p') HAVING count(*) > 0`)

  // Without a former build, nothing tells an operator's from those of an old setup. Readers are not held up by these.
  for (const { label, statement } of former ? await findLackingAdditions(session, build.tables, shadow) : [])
    if (!former?.made_by_setup.includes(label)) await step(label, () => session.rows(sql.raw(statement)))
  await step('dropping the old tables', async () => {
    // Another rebuild may have views over its stand-ins. It makes them all again at its next try.
    const views = [...oldViews.toReversed(), ...newViews.toReversed()].map(({ drop }) => ({ statement: drop }))
    await runStatements(session, [...views, ...keys.map(({ drop }) => ({ statement: drop })), ...functions, ...tables])
  })
  await step('moving the new tables in', async () => {
    const newTables = sql`SELECT 3, tableoid, oid FROM pg_class WHERE oid IN (${relationsIn(shadow)})`
    const all = sql`SELECT place, class, oid FROM (${looseObjectsIn(shadow)}) o UNION ALL ${newTables}`
    await moveObjects(session, all, 'app')
  })
  const taken = new Set(await qualified(session, names))
  const kept = oldViews.filter(({ name, schema }) => !taken.has(name) && !isShadow(schema))
  for (const view of [...newViews, ...kept]) {
    const [name, create] = [renamed(view.name), renamed(view.create)]
    await step(`the view ${name}`, () => createView(session, { name, create }))
  }
  for (const { name, add } of keys) if (add) await step(name, () => session.rows(sql.raw(add)))
  await step('keeping the grants and policies', async () => {
    const moved = newAttachments.map((one) => ({
      ...one,
      relation: renamed(one.relation),
      statement: renamed(one.statement),
    }))
    await attach(session, moved)
    await attach(session, oldAttachments)
    await runStatements(session, unprecedented)
  })
  await session.rows(sql`DROP SCHEMA ${sql.id(shadow)} CASCADE`)
  await announce(session, { relations: names.map((name) => `app.${name}`) })
}

async function qualified(session: Session, names: string[]): Promise<string[]> {
  const rows = await session.rows(sql<{ name: string }>`
    SELECT format('app.%I', name) AS name FROM unnest(${names}::text[]) name`)
  return rows.map(({ name }) => name)
}

async function step(what: string, work: () => Promise<unknown>): Promise<void> {
  try {
    await work()
  } catch (cause) {
    const { code = '', detail } = cause as { code?: string; detail?: string }
    const error = new Error(`${what}: ${messageOf(cause)}${detail ? ` (${detail})` : ''}`, { cause })
    throw withAdvice(
      error,
      LOCK_FAILURES.includes(code)
        ? 'a transaction that has read the old tables is still open: look for it in pg_stat_activity, and end it'
        : 'drop or change what is in the way; readers see the old tables until then',
    )
  }
}
