// The distributed tables are made beside the old ones, under the same names in a schema of their own.

import { type RawBuilder, sql } from 'kysely'
import { UsageError } from '../../../runtime/errors.js'
import type { Range } from '../../../runtime/ranges.js'
import type { Session, Transaction } from '../../database.js'
import { REPLACED } from '../../partitions/index-builds.js'
import { PARTITIONED, type PartitionedTable } from '../../partitions/partitions.js'
import { copyGrants } from './grants.js'
import { distributeFunctions, seedAnchors } from './shard-setup.js'
import { listStatements, runEach, runListed, STAGED, TABLES, TREE, WORK } from './steps.js'

/** One table's partition of some blocks. */
export interface Leaf extends Range {
  name: string
  table: PartitionedTable
  chain: string
  /** The oid of the old one. */
  source: number
}

export const LEAVES = sql.id(WORK, 'leaves')

const OLD_LEAVES = sql`
  SELECT relname::text AS name, root::text AS "table", chain, first_block AS first, last_block AS last, id AS source
  FROM ${TREE} JOIN pg_class ON oid = id JOIN internal.partitions
    ON (chain || '__' || first_block) COLLATE "C" = substr(relname, length(root) + 2)
  WHERE relkind = 'r'`

/** A shard has no partition by chain, so it counts rows from an index only if that has the chain and the block. */
const BETTER_SHAPES = new Map([
  ['actions_by_name', 'USING btree (contract, action, global_sequence) INCLUDE (block_num, chain)'],
  // An upgrade leaves the key as it was, since it is too dear to build again.
  ['account_blocks_pkey', 'PRIMARY KEY (account, block_num, chain) INCLUDE (name_bits)'],
])

const storageOf = (table: string): RawBuilder<string> => sql`(
  SELECT coalesce('WITH (' || array_to_string(reloptions, ', ') || ')', '') FROM pg_class
  WHERE oid = ${table}::regclass)`

export async function stageRoots(transaction: Transaction, shards: number): Promise<void> {
  await runEach(transaction, [
    `CREATE SCHEMA ${WORK}`,
    `CREATE SCHEMA ${STAGED}`,
    `CREATE TABLE ${WORK}.leaves (
      name text PRIMARY KEY, "table" text NOT NULL, chain text NOT NULL, first integer NOT NULL, last integer NOT NULL,
      source oid NOT NULL,
      pending int4multirange NOT NULL, -- the blocks that are still to be copied
      is_filled boolean NOT NULL DEFAULT false, -- whether each block has been copied once
      is_checked boolean NOT NULL DEFAULT false,
      rows bigint NOT NULL DEFAULT 0)`,
    `CREATE TABLE ${WORK}.steps AS SELECT 0::bigint AS commits`,
  ])
  for (const schema of [WORK, STAGED]) await copyGrants(transaction, 'SCHEMA', undefined, schema)
  await distributeFunctions(transaction)
  for (const [place, { schema, name }] of TABLES.entries()) {
    const [old, staged] = [`${schema}.${name}`, `${STAGED}.${name}`]
    const layout = place < PARTITIONED.length ? 'PARTITION BY RANGE (chain, block_num)' : ''
    const create = `CREATE TABLE ${staged} (LIKE ${old} INCLUDING ALL EXCLUDING INDEXES) ${layout} `
    await runListed(transaction, sql`SELECT ${create} || ${storageOf(old)}`)
    const placing =
      place === 0 ? sql`colocate_with => 'none', shard_count => ${shards}` : sql`colocate_with => ${`${STAGED}.blocks`}`
    await transaction.rows(sql`SELECT create_distributed_table(${staged}, 'block_num', ${placing})`)
  }
  await seedAnchors(transaction, STAGED)
  await transaction.rows(sql.raw(`INSERT INTO ${STAGED}.shard_marks SELECT *, '', 0, 0, 0 FROM ${STAGED}.shards`))
}

interface Index {
  name: string
  isConstraint: boolean
  isUnique: boolean
  /** What follows the table's name, or the constraint's. */
  shape: string
}

const indexesOf = (session: Session, table: string): Promise<Index[]> =>
  session.rows(sql<Index>`
    SELECT quote_ident(relname) AS name, c.oid IS NOT NULL AS "isConstraint", indisunique AS "isUnique",
      coalesce(pg_get_constraintdef(c.oid), substring(pg_get_indexdef(indexrelid) FROM ' ON (?:ONLY )?\\S+ (USING .*)'))
        AS shape
    FROM pg_index JOIN pg_class i ON i.oid = indexrelid
    LEFT JOIN pg_constraint c ON conindid = indexrelid AND conrelid = indrelid
    WHERE indrelid = ${table}::regclass ORDER BY indexrelid`)

/** The statements that give the staged tables the indexes that the old ones now have, built or only declared. */
export async function listIndexChanges(session: Session): Promise<string[]> {
  const changes: string[] = []
  for (const { schema, name: table } of TABLES) {
    const staged = `${STAGED}.${table}`
    await requireSameColumns(session, `${schema}.${table}`, staged)
    const create = ({ name, isConstraint, isUnique, shape }: Index): string =>
      isConstraint
        ? `ALTER TABLE ${staged} ADD CONSTRAINT ${name} ${shape}`
        : `CREATE ${isUnique ? 'UNIQUE ' : ''}INDEX ${name} ON ${staged} ${shape}`
    const drop = ({ name, isConstraint }: Index): string =>
      isConstraint ? `ALTER TABLE ${staged} DROP CONSTRAINT ${name}` : `DROP INDEX ${STAGED}.${name}`
    const wanted = (await indexesOf(session, `${schema}.${table}`))
      .filter(({ name }) => !REPLACED.some(({ index }) => index === name))
      .map((index) => create({ ...index, shape: BETTER_SHAPES.get(index.name) ?? index.shape }))
    const present = await indexesOf(session, staged)
    changes.push(
      ...present.filter((index) => !wanted.includes(create(index))).map(drop),
      ...wanted.filter((statement) => !present.map(create).includes(statement)),
    )
  }
  return changes
}

async function requireSameColumns(session: Session, old: string, staged: string): Promise<void> {
  const shapeOf = (table: string): RawBuilder<unknown> => sql`
    ARRAY(SELECT (attname, atttypid, atttypmod, attcollation, attnotnull, pg_get_expr(adbin, adrelid))::text
      FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
      WHERE attrelid = ${table}::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum)
    || ARRAY(SELECT conname::text FROM pg_constraint WHERE conrelid = ${table}::regclass AND contype = 'c' ORDER BY 1)`
  if (await session.first(sql`SELECT WHERE ${shapeOf(old)} <> (${shapeOf(staged)})`))
    throw new UsageError(`${old} has been altered since the conversion began: use --cancel, and then begin again`)
}

export const listOldLeaves = (session: Session): Promise<Leaf[]> => session.rows(sql<Leaf>`${OLD_LEAVES}`)

/** The steps that drop the staged leaves whose old ones are gone, and stage those that are new. */
export async function listLeafChanges(session: Session): Promise<((transaction: Transaction) => Promise<void>)[]> {
  const old = await listOldLeaves(session)
  const staged = await session.rows(sql<Pick<Leaf, 'name' | 'source'>>`SELECT name, source FROM ${LEAVES}`)
  const [oldSources, stagedSources] = [old, staged].map((leaves) => new Set(leaves.map(({ source }) => source)))
  return [
    ...staged.filter(({ source }) => !oldSources?.has(source)).map(({ name }) => dropping(name)),
    ...old.filter(({ source }) => !stagedSources?.has(source)).map(staging),
  ]
}

const dropping = (name: string) => async (transaction: Transaction) => {
  await transaction.rows(sql`DROP TABLE IF EXISTS ${sql.id(STAGED, name)}`)
  await transaction.rows(sql`DELETE FROM ${LEAVES} WHERE name = ${name}`)
}

const staging = (leaf: Leaf) => async (transaction: Transaction) => {
  const { name, table, chain, first, last, source } = leaf
  const [quoted] = await listStatements(transaction, sql`SELECT quote_ident(${name})`)
  const [old, staged] = [`partitions.${quoted}`, `${STAGED}.${quoted}`]
  await runListed(
    transaction,
    sql`SELECT format('CREATE TABLE %s PARTITION OF %s FOR VALUES FROM (%3$L, %4$s) TO (%3$L, %5$s) %6$s',
      ${staged}::text, ${`${STAGED}.${table}`}::text, ${chain}::text, ${first}::integer, ${last + 1}::integer,
      ${storageOf(old)})`,
  )
  await copyGrants(transaction, 'TABLE', old, staged)
  await transaction.rows(sql`
    INSERT INTO ${LEAVES} VALUES (
      ${name}, ${table}, ${chain}, ${first}, ${last}, ${source}, internal.span(${first}, ${last}))`)
}
