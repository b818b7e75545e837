// A rebuild runs the plugin's own SQL, which names its tables in any way, while readers must go on seeing the old ones.
// So the new tables are in a schema of their own, the shadow. Each of the rebuild's transactions renames `app` away,
// calls the shadow `app`, and renames both back before it commits. No other session ever sees that, and no table is
// locked for it.
//
// The plugin may use the rest of `app` too. Its tables and views get stand-ins in the shadow, which are views that can
// also be written to. Its functions, types and sequences are moved there and back within the transaction.
//
// What must stay true: a transaction that has called the shadow `app` commits only after renaming it back, and only one
// at a time does so.

import { type RawBuilder, sql } from 'kysely'
import { messageOf } from '../../runtime/errors.js'
import { withAdvice } from '../../runtime/problems.js'
import type { Session } from '../database.js'
import { findLackingAdditions } from './additions.js'
import type { Build } from './builds.js'
import { inApp, limitLockWaits, withPartitions } from './owned-tables.js'
import { runStatements, withSavepoint } from './plugin-transaction.js'
import { attach, createView, listAttachments, listViews, withFullNames, withViewsOver } from './views.js'

const PREFIX = 'shipgraph_rebuild_'
const PARKED = sql.id('shipgraph_parked')
/** The comment that marks a stand-in. */
const STAND_IN = 'It stands in for a relation of app while a plugin is rebuilt.'
const [WRONG_OBJECT_TYPE, UNDEFINED_TABLE] = ['42809', '42P01']

export const shadowOf = ({ id }: Build): string => `${PREFIX}${id}`
export const isShadow = (schema: string): boolean => schema.startsWith(PREFIX)

/** Waits until no other transaction has renamed `app`. */
export async function lockAppName(session: Session): Promise<void> {
  await session.rows(sql`SELECT pg_advisory_xact_lock(hashtext('shipgraph renames app'))`)
}

/** The oids of a schema's tables and views, without its stand-ins. */
export const relationsIn = (schema: string): RawBuilder<unknown> => sql`
  SELECT oid FROM pg_class WHERE relnamespace = to_regnamespace(${schema}) AND relkind IN ('r', 'p', 'v', 'm', 'f')
    AND obj_description(oid, 'pg_class') IS DISTINCT FROM ${STAND_IN}`

/** The functions, types and sequences of a schema that belong to nothing else. Functions come before their types. */
export const looseObjectsIn = (schema: string): RawBuilder<unknown> => sql`
  SELECT o.* FROM (
    SELECT 1, tableoid, oid, pronamespace, proowner, proname FROM pg_proc
    UNION ALL
    SELECT 2, t.tableoid, t.oid, typnamespace, typowner, typname FROM pg_type t LEFT JOIN pg_class c ON c.oid = typrelid
    WHERE typnamespace = to_regnamespace(${schema}) AND (typtype IN ('e', 'd') OR relkind = 'c')
    UNION ALL
    SELECT 2, tableoid, oid, relnamespace, relowner, relname FROM pg_class WHERE relkind = 'S'
  ) o (place, class, oid, schema, owner, name)
  WHERE o.oid IN (
      SELECT objid FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = to_regnamespace(${schema}))
    AND o.schema = to_regnamespace(${schema}) AND pg_has_role(owner, 'USAGE')
    AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = class AND objid = o.oid AND deptype IN ('a', 'i', 'e'))`

/** The oids of the functions that take, return or are bound to one of the relations. */
export const functionsOver = (relations: RawBuilder<unknown>): RawBuilder<unknown> => sql`
  SELECT objid FROM pg_depend, pg_class c JOIN pg_type t ON t.oid = reltype
  WHERE classid = 'pg_proc'::regclass AND refobjid IN (c.oid, t.oid, typarray)
    AND c.oid IN (SELECT oid FROM (${relations}) given)`

interface Movable {
  class: number
  oid: number
}

/** `objects` has the columns `place`, `class` and `oid`. Returns those that it has moved. */
export async function moveObjects(session: Session, objects: RawBuilder<unknown>, schema: string): Promise<Movable[]> {
  const moves = await session.rows(sql<Movable & { statement: string }>`
    SELECT class, oid, format('ALTER %s %s SET SCHEMA %I', type, identity, ${schema}::text) AS statement
    FROM (${objects}) o, pg_identify_object(class, oid, 0) WHERE identity IS NOT NULL ORDER BY place`)
  await runStatements(session, moves)
  return moves
}

/** Drops the shadows whose builds are gone. It needs the lock on builds. */
export async function dropUnusedShadows(session: Session): Promise<void> {
  const unused = await session.rows(sql<{ statement: string }>`
    SELECT format('DROP SCHEMA %I CASCADE', nspname) AS statement FROM pg_namespace
    WHERE nspname ~ ${`^${PREFIX}[0-9]+$`} AND pg_has_role(nspowner, 'USAGE')
      AND nspname NOT IN (SELECT ${PREFIX}::text || id FROM internal.plugin_builds)`)
  await runStatements(session, unused)
}

export class ShadowSchema {
  private readonly name: string
  /** The tables of `app` that the plugin has, or had in the version before. */
  private readonly own: string[]

  constructor(
    private readonly build: Build,
    formerTables: string[],
  ) {
    this.name = shadowOf(build)
    this.own = [...build.tables, ...formerTables]
  }

  /** Runs `work` with the shadow in the place of `app`. The transaction must be rolled back if this fails. */
  async during(session: Session, work: () => Promise<void>, lendsTables = false): Promise<void> {
    const shadow = sql.id(this.name)
    await lockAppName(session)
    const lent = await moveObjects(session, this.lendable(lendsTables), this.name)
    await session.rows(sql`ALTER SCHEMA app RENAME TO ${PARKED}; ALTER SCHEMA ${shadow} RENAME TO app`).catch(explain)
    await work()
    // A deferred trigger would otherwise run at the commit, and write to the old tables.
    await session.rows(sql`
      SET CONSTRAINTS ALL IMMEDIATE; ALTER SCHEMA app RENAME TO ${shadow}; ALTER SCHEMA ${PARKED} RENAME TO app`)
    if (lent.length === 0) return
    const back = sql`SELECT * FROM unnest(${lent.map((one) => one.class)}::oid[], ${lent.map(({ oid }) => oid)}::oid[])
      WITH ORDINALITY lent (class, oid, place)`
    await moveObjects(session, back, 'app')
  }

  /** Makes the shadow if it is new, and runs the plugin's `setup` in it. That may run several times. */
  async setUp(session: Session, setup: () => Promise<void>): Promise<void> {
    await lockAppName(session)
    await session.rows(sql`CREATE SCHEMA IF NOT EXISTS ${sql.id(this.name)}`).catch(explain)
    const restoreViews = await this.rememberViews(session)
    for (const uncopied = new Set(this.build.tables); ; ) {
      try {
        await withSavepoint(session, () => this.runSetup(session, setup))
        break
      } catch (error) {
        // It may only add to a table that was made by hand. Postgres names that table in its message alone.
        const missed = [...uncopied].find((name) => messageOf(error).replace('"app.', '"').includes(`"${name}"`))
        if ((error as { code?: string }).code !== UNDEFINED_TABLE || !missed) throw error
        uncopied.delete(missed)
        await this.copyMissingTables(session, [missed])
      }
    }
    await restoreViews()
    await this.copyMissingTables(session, this.build.tables)
    await this.addStandIns(session, this.build.tables)
  }

  private async runSetup(session: Session, setup: () => Promise<void>): Promise<void> {
    try {
      await withSavepoint(session, async () => {
        await this.addStandIns(session, this.own)
        await this.during(session, setup)
      })
    } catch (error) {
      if ((error as { code?: string }).code !== WRONG_OBJECT_TYPE) throw error
      // An index or a foreign key needs a real table. So the others are moved here, and locked, while `setup` runs.
      await runStatements(session, await session.rows(this.standIns()))
      await limitLockWaits(session)
      await this.during(session, setup, true)
    }
  }

  private lendable(withTables: boolean): RawBuilder<unknown> {
    const own = withViewsOver(withPartitions(this.own))
    return sql`
      SELECT place, class, oid FROM (${looseObjectsIn('app')}) o
      WHERE CASE WHEN place = 1 THEN oid NOT IN (${functionsOver(own)}) ELSE true END
      UNION ALL
      SELECT 3, tableoid, oid FROM pg_class
      WHERE ${withTables} AND relnamespace = 'app'::regnamespace AND relkind IN ('r', 'p', 'm')
        AND pg_has_role(relowner, 'USAGE') AND oid NOT IN (SELECT oid FROM (${own}) own)`
  }

  private standIns(): RawBuilder<{ statement: string }> {
    return sql`
      SELECT format('DROP VIEW IF EXISTS %s CASCADE', oid::regclass) AS statement FROM pg_class
      WHERE relnamespace = to_regnamespace(${this.name}) AND obj_description(oid, 'pg_class') = ${STAND_IN}`
  }

  /** For all of `app` but these tables and the views over them. */
  private async addStandIns(session: Session, but: string[]): Promise<void> {
    const missing = await session.rows(sql<{ statement: string }>`
      SELECT format('CREATE VIEW %1$I.%2$I AS TABLE app.%2$I; COMMENT ON VIEW %1$I.%2$I IS %3$L',
        ${this.name}::text, relname, ${STAND_IN}::text) AS statement
      FROM pg_class WHERE oid IN (${relationsIn('app')})
        AND oid NOT IN (SELECT oid FROM (${withViewsOver(withPartitions(but))}) own)
        AND to_regclass(format('%I.%I', ${this.name}::text, relname)) IS NULL`)
    await runStatements(session, missing)
  }

  /** `setup` may replace a view in another schema, whose readers would then see tables that are half made. */
  private async rememberViews(session: Session): Promise<() => Promise<void>> {
    const old = inApp(this.own)
    const [before, attachments] = await withFullNames(
      session,
      async () => [await listViews(session, old), await listAttachments(session, old)] as const,
    )
    return async () => {
      const misled = (await listViews(session, relationsIn(this.name))).filter(({ schema }) => schema !== this.name)
      const names = new Set(misled.map(({ name }) => name))
      if (!before.some(({ name }) => names.has(name))) return
      await runStatements(
        session,
        misled.toReversed().map(({ drop }) => ({ statement: drop })),
      )
      for (const view of before) if (names.has(view.name)) await createView(session, view)
      await attach(
        session,
        attachments.filter(({ relation }) => names.has(relation)),
      )
    }
  }

  /** A table that `setup` does not make was made by hand, and the new one is to be like it. */
  private async copyMissingTables(session: Session, names: string[]): Promise<void> {
    const shadow = sql`${this.name}::text`
    const statements = await withFullNames(session, () =>
      session.rows(sql<{ statement: string; name: string }>`
        WITH missing AS (
          SELECT oid, relname, format('%I.%I', ${shadow}, relname) AS copy FROM pg_class
          WHERE oid IN (${inApp(names)}) AND relkind = 'r'
            AND to_regclass(format('%I.%I', ${shadow}, relname)) IS NULL)
        SELECT 1 AS place, relname AS name,
          format('CREATE TABLE %s (LIKE %s INCLUDING ALL)', copy, oid::regclass) AS statement
        FROM missing
        UNION ALL
        SELECT 2, relname, format(
          'CREATE SEQUENCE %1$s OWNED BY %2$s.%3$I; ALTER TABLE %2$s ALTER %3$I SET DEFAULT nextval(%1$L)',
          ${shadow} || substr(sequence, length('app.')), copy, attname)
        FROM missing JOIN pg_attribute ON attrelid = oid AND attnum > 0 AND NOT attisdropped AND attidentity = '',
          pg_get_serial_sequence(oid::regclass::text, attname) sequence
        WHERE sequence IS NOT NULL
        UNION ALL
        SELECT 3, relname, format('ALTER TABLE %s ADD CONSTRAINT %I %s', copy, conname,
          CASE WHEN confrelid IN (${inApp(this.build.tables)})
            THEN replace(pg_get_constraintdef(k.oid), ') REFERENCES app.', ') REFERENCES ' || ${shadow} || '.')
            ELSE pg_get_constraintdef(k.oid) END)
        FROM missing JOIN pg_constraint k ON conrelid = missing.oid AND contype = 'f' AND conparentid = 0
        ORDER BY place`),
    )
    await runStatements(session, statements)
    // Its triggers may have a part in making its rows.
    const copied = statements.map(({ name }) => name)
    await runStatements(session, await withFullNames(session, () => findLackingAdditions(session, copied, this.name)))
  }
}

function explain(error: Error & { code?: string }): never {
  if (error.code !== '42501') throw error
  throw withAdvice(error, 'for a rebuild, the role of PG_DATABASE_URL must own the schema app, and may create schemas')
}
