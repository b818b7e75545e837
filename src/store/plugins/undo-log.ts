// A plugin keeps running totals with any SQL, and knows nothing of forks. So while it takes a block that is not final,
// triggers log each row that it changes, before and after. An undo plays that log backwards, row by row. It passes
// through the states that the tables have had, so no unique constraint is in its way. Foreign keys wait for its end,
// and the tables' own triggers are off, since what they did is in the log too.
//
// What must stay true: an undo is exact, or it fails. Each step must change one row at most, and nothing else may
// change with it, which the log itself shows. After a failure of that kind the tables are rebuilt from history.

import { type RawBuilder, sql } from 'kysely'
import { messageOf } from '../../runtime/errors.js'
import type { Session } from '../database.js'
import { HIGHEST_BLOCK } from '../partitions/partitions.js'
import type { Row } from '../schema/schema.js'
import type { Build } from './builds.js'
import { inApp, withPartitions } from './owned-tables.js'
import { runStatements } from './plugin-transaction.js'

/** The log cannot bring the tables back to what they were. */
export class CannotUndo extends Error {}

interface Column {
  relation: string
  name: string
  type: string
  isKey: boolean
  isGenerated: boolean
  /** GENERATED ALWAYS AS IDENTITY, which no update can set. */
  isFixed: boolean
  sequence: string | null
}

type Values = Map<string, string | null>

const CHANGES_A_READ = 500

/** What the transaction writes from here on is logged under the block. Undefined turns the log off. */
export async function logUnder(session: Session, block: number | undefined): Promise<void> {
  await session.rows(sql`SELECT set_config('shipgraph.undo_block', ${String(block ?? '')}, true)`)
}

/** The plugin must be on the stored branch, or the blocks of its own may be dropped ones. */
export async function forgetFinal(session: Session, { id }: Build, irreversible: number): Promise<void> {
  await session.rows(sql`DELETE FROM internal.undo_log WHERE build = ${id} AND block_num <= ${irreversible}`)
}

/** Takes back all that is logged above the block. */
export async function undoAbove(session: Session, build: Build, block: number): Promise<void> {
  const above = sql`build = ${build.id} AND block_num > ${block}`
  if (!(await session.first(sql`SELECT FROM internal.undo_log WHERE ${above} LIMIT 1`))) return
  const triggers = await session.rows(sql<{ off: string; on: string }>`
    SELECT format('ALTER TABLE ONLY %s DISABLE TRIGGER %I', tgrelid::regclass, tgname) AS off,
      format('ALTER TABLE ONLY %s ENABLE %s TRIGGER %I',
        tgrelid::regclass, CASE tgenabled WHEN 'A' THEN 'ALWAYS' END, tgname) AS on
    FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid
    WHERE tgrelid IN (${withPartitions(build.tables)}) AND NOT tgisinternal AND tgenabled IN ('O', 'A')
      AND pronamespace <> 'internal'::regnamespace`)
  // A table cannot be altered while checks of its rows are due.
  const checkNow = { statement: 'SET CONSTRAINTS ALL IMMEDIATE' }
  const deferChecks = { statement: 'SET CONSTRAINTS ALL DEFERRED' }
  await runStatements(session, [checkNow, ...triggers.map(({ off }) => ({ statement: off })), deferChecks])
  await logUnder(session, HIGHEST_BLOCK)
  try {
    const changed = await playBackwards(session, build, block)
    await runStatements(session, [checkNow, ...triggers.map(({ on }) => ({ statement: on }))])
    const logged = await session.first(sql<{ count: string }>`
      WITH gone AS (DELETE FROM internal.undo_log WHERE ${above} RETURNING block_num)
      SELECT count(*) FROM gone WHERE block_num = ${HIGHEST_BLOCK}`)
    if (Number(logged?.count) !== changed) throw new CannotUndo('a foreign key has changed rows that were to stay')
  } catch (error) {
    // A bad value or a broken constraint, unless it is that of somebody else's table, which is theirs to mend.
    const { code = '', table } = error as { code?: string; table?: string }
    const isOurs = /^2[23]/.test(code) && (!/^23(503|001)/.test(code) || build.tables.includes(table ?? ''))
    throw isOurs ? new CannotUndo(messageOf(error), { cause: error }) : error
  }
  await logUnder(session, undefined)
}

/** Returns how many rows it has changed. */
async function playBackwards(session: Session, { id, tables }: Build, block: number): Promise<number> {
  const columns = await readColumns(session, tables)
  const undoers = new Map(tables.map((table) => [table, new TableUndo(session, table, columns)]))
  let changed = 0
  for (let under = { block_num: HIGHEST_BLOCK, id: '0' }; ; ) {
    const changes = await session.rows(sql<Row<'internal.undo_log'>>`
      SELECT * FROM internal.undo_log
      WHERE build = ${id} AND block_num > ${block} AND (block_num, id) < (${under.block_num}, ${under.id})
      ORDER BY block_num DESC, id DESC LIMIT ${CHANGES_A_READ}`)
    for (const change of changes) changed += (await undoers.get(change.relation)?.undo(change)) ?? 0
    if (changes.length < CHANGES_A_READ) break
    under = changes.at(-1) as typeof under
  }
  for (const undoer of undoers.values()) await undoer.raiseSequences()
  return changed
}

function readColumns(session: Session, tables: string[]): Promise<Column[]> {
  return session.rows(sql<Column>`
    SELECT relname AS relation, attname AS name, format_type(atttypid, atttypmod) AS type,
      EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p' AND attnum = ANY (conkey)) AS "isKey",
      attgenerated <> '' AS "isGenerated", attidentity = 'a' AS "isFixed",
      pg_get_serial_sequence(c.oid::regclass::text, attname) AS sequence
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
    WHERE c.oid IN (${inApp(tables)}) AND attnum > 0 AND NOT attisdropped ORDER BY attnum`)
}

class TableUndo {
  private readonly table: RawBuilder<unknown>
  private readonly columns: Column[]
  /** The highest number that has been put back in each column that a sequence fills. */
  private readonly highest = new Map<string, bigint>()

  constructor(
    private readonly session: Session,
    private readonly name: string,
    allColumns: Column[],
  ) {
    this.table = sql.id('app', name)
    this.columns = allColumns.filter(({ relation }) => relation === name)
  }

  /** Returns how many rows it has changed. A column that was added since is left to its default. */
  async undo({ columns: names, old_row, new_row }: Row<'internal.undo_log'>): Promise<number> {
    const known = this.columns.filter(({ name }) => names.includes(name))
    const added = this.columns.filter((column) => !known.includes(column))
    if (added.some(({ isKey }) => isKey) || (added.length > 0 && known.length < names.length))
      throw new CannotUndo(`the columns of app.${this.name} have changed`)
    const [before, after] = [old_row, new_row].map((row) => (row === null ? undefined : valuesOf(row, names)))
    const written = known.filter(({ isGenerated }) => !isGenerated)
    if (!before) return this.delete(after as Values)
    if (!after) return this.insert(written, before)
    const changed = written.filter(({ name }) => before.get(name) !== after.get(name))
    if (changed.some(({ isFixed }) => isFixed)) return (await this.delete(after)) + (await this.insert(written, before))
    if (changed.length === 0) return 0
    const assignments = changed.map((column) => pair(column, before))
    return this.change(sql`UPDATE ${this.table} SET ${sql.join(assignments)} WHERE ${this.keyOf(after)}`)
  }

  /** A sequence does not go back with an undo, but TRUNCATE may have restarted it under the rows that are back. */
  async raiseSequences(): Promise<void> {
    for (const [sequence, highest] of this.highest) {
      await this.session.rows(sql`
        SELECT setval(seqrelid, ${highest}) FROM pg_sequence, ${sql.raw(sequence)}
        WHERE seqrelid = ${sequence}::regclass AND seqincrement > 0 AND ${highest} BETWEEN last_value AND seqmax`)
    }
  }

  private delete(row: Values): Promise<number> {
    return this.change(sql`DELETE FROM ${this.table} WHERE ${this.keyOf(row)}`)
  }

  private insert(columns: Column[], row: Values): Promise<number> {
    for (const { name, sequence } of columns) {
      const value = row.get(name) ?? ''
      if (sequence && /^\d+$/.test(value) && BigInt(value) > (this.highest.get(sequence) ?? 0n))
        this.highest.set(sequence, BigInt(value))
    }
    return this.change(sql`
      INSERT INTO ${this.table} (${sql.join(columns.map(({ name }) => sql.id(name)))}) OVERRIDING SYSTEM VALUE
      VALUES (${sql.join(columns.map((column) => typed(column, row)))})`)
  }

  private keyOf(row: Values): RawBuilder<unknown> {
    const pairs = this.columns.filter(({ isKey }) => isKey).map((column) => pair(column, row))
    return sql.join(pairs, sql` AND `)
  }

  private async change(statement: RawBuilder<unknown>): Promise<number> {
    const count = Number((await statement.execute(this.session.kysely)).numAffectedRows)
    if (count > 1) throw new CannotUndo(`two rows of app.${this.name} had the same key for a moment`)
    return count
  }
}

const typed = ({ name, type }: Column, row: Values): RawBuilder<unknown> => sql`${row.get(name)}::${sql.raw(type)}`
const pair = (column: Column, row: Values): RawBuilder<unknown> => sql`${sql.id(column.name)} = ${typed(column, row)}`

/** Reads a row such as `(1,,"a ""b""")`. A field with no characters is null; quotes and backslashes are doubled. */
function valuesOf(row: string, names: string[]): Values {
  const values: Values = new Map()
  let start = 1
  for (const name of names) {
    let end = start
    for (let isQuoted = false; isQuoted || (row[end] !== ',' && end < row.length - 1); end++)
      if (row[end] === '"') isQuoted = !isQuoted
    const field = row.slice(start, end)
    values.set(name, field.startsWith('"') ? field.slice(1, -1).replace(/(["\\])\1/g, '$1') : field || null)
    start = end + 1
  }
  return values
}
