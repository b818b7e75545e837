import { createHash } from 'node:crypto'
import { type RawBuilder, type SelectQueryBuilder, sql } from 'kysely'
import type { AbiDefinition } from '../../antelope/abi.js'
import { ContractAbi } from '../../antelope/contract-abi.js'
import type { Position } from '../../antelope/ship/protocol.js'
import { anyOf } from '../../postgres/any-of.js'
import type { Ranges } from '../../runtime/ranges.js'
import type { Session, Transaction } from '../database.js'
import type { Schema } from '../schema/schema.js'

/** The global_sequence of an assumed version, which stands before all that happens in its block. */
export const ASSUMED = -1n
/** The global_sequence of a version that only the block's account delta shows. */
export const FROM_DELTA = 0n

export interface NewAbiVersion {
  contract: string
  block: number
  sequence: bigint
  raw: Buffer
  /** The node's head when an assumed version was read. */
  readAt?: Position
  disproved?: boolean
}

export interface AbiVersion {
  contract: string
  block: number
  assumed: boolean
  hash: string
  disproved: boolean
  readAt: Position | null
}

/** What decides how data is decoded: equal marks give equal rows. */
export interface AbiMark {
  hash: string
  disproved: boolean
}

export const abiHash = (raw: Buffer): string => createHash('sha256').update(raw).digest('hex')
export const NO_ABI: AbiMark = { hash: abiHash(Buffer.alloc(0)), disproved: false }
export const sameMark = (a: AbiMark, b: AbiMark): boolean => a.hash === b.hash && a.disproved === b.disproved

const IS_ASSUMED = sql<boolean>`global_sequence < 0`
const READ_AT = sql<Position | null>`
  CASE WHEN read_at IS NOT NULL THEN json_build_object('num', read_at, 'id', read_at_id) END`

const setBefore = (block: number): RawBuilder<boolean> => sql`(block_num, global_sequence) < (${block}, 0)`

function selectVersions(
  session: Session,
  chain: string,
): SelectQueryBuilder<Schema, 'internal.abi_versions', AbiVersion> {
  return session.kysely
    .selectFrom('internal.abi_versions')
    .select([
      'contract',
      'block_num as block',
      IS_ASSUMED.as('assumed'),
      'abi_hash as hash',
      'disproved',
      READ_AT.as('readAt'),
    ])
    .where('chain', '=', chain)
}

/** The version in force at the start of a block, as far as is known. */
export function abiVersionAt(
  session: Session,
  chain: string,
  contract: string,
  block: number,
): Promise<(AbiVersion & { raw: Buffer }) | undefined> {
  return selectVersions(session, chain)
    .select('raw')
    .where('contract', '=', contract)
    .where(setBefore(block))
    .orderBy('block_num', 'desc')
    .orderBy('global_sequence', 'desc')
    .limit(1)
    .executeTakeFirst()
}

export async function abiMarksAt(
  session: Session,
  chain: string,
  contracts: string[],
  block: number,
): Promise<Map<string, AbiMark>> {
  const rows = await session.rows(sql<AbiMark & { contract: string }>`
    SELECT c.contract, v.* FROM unnest(${contracts}::text[]) c (contract), LATERAL (
      SELECT abi_hash AS hash, disproved FROM internal.abi_versions
      WHERE chain = ${chain} AND contract = c.contract AND ${setBefore(block)}
      ORDER BY block_num DESC, global_sequence DESC LIMIT 1
    ) v`)
  return new Map(rows.map((row) => [row.contract, row]))
}

/** In the order in which they took force. */
export function listAbiVersions(session: Session, chain: string, contract: string): Promise<AbiVersion[]> {
  return selectVersions(session, chain)
    .where('contract', '=', contract)
    .orderBy('block_num')
    .orderBy('global_sequence')
    .execute()
}

/** Each readable ABI that a contract has had, once, the newest first. */
export async function distinctAbis(session: Session, chain: string, contract: string): Promise<AbiDefinition[]> {
  const rows = await session.rows(sql<{ abi: AbiDefinition }>`
    SELECT abi FROM (
      SELECT DISTINCT ON (abi_hash) abi, block_num, global_sequence FROM internal.abi_versions
      WHERE chain = ${chain} AND contract = ${contract} AND abi IS NOT NULL
      ORDER BY abi_hash, block_num DESC, global_sequence DESC) versions
    ORDER BY block_num DESC, global_sequence DESC`)
  return rows.map(({ abi }) => abi)
}

export function listAssumedAbis(session: Session, chain: string): Promise<AbiVersion[]> {
  return selectVersions(session, chain).where(IS_ASSUMED).execute()
}

export async function insertAbiVersion(session: Session, chain: string, version: NewAbiVersion): Promise<void> {
  const { contract, block, sequence, raw, readAt, disproved = false } = version
  const abi = ContractAbi.fromBytes(raw)
  await session.kysely
    .insertInto('internal.abi_versions')
    .values({
      chain,
      contract,
      block_num: block,
      global_sequence: sequence,
      raw,
      abi_hash: abiHash(raw),
      abi: abi.storableJson(),
      decode_error: abi.error ?? null,
      tables: abi.tableNames(),
      read_at: readAt?.num ?? null,
      read_at_id: readAt?.id ?? null,
      disproved,
    })
    .onConflict((conflict) => conflict.doNothing())
    .execute()
}

/** Replaces what is known of ABI changes in the blocks, for the given contracts or for all. */
export async function replaceAbiVersions(
  transaction: Transaction,
  chain: string,
  blocks: Ranges,
  contracts: string[] | undefined,
  versions: NewAbiVersion[],
): Promise<void> {
  await transaction.rows(sql`
    DELETE FROM internal.abi_versions
    WHERE chain = ${chain} AND block_num BETWEEN ${blocks.first} AND ${blocks.last}
      AND block_num <@ ${blocks}::int4multirange AND global_sequence >= 0
      ${contracts ? sql`AND contract = ANY (${contracts})` : sql``}`)
  await addAbiVersions(transaction, chain, versions)
}

export async function addAbiVersions(
  transaction: Transaction,
  chain: string,
  versions: NewAbiVersion[],
): Promise<void> {
  if (versions.length === 0) return
  for (const version of versions) await insertAbiVersion(transaction, chain, version)
  // A table that the old ABI lacked may be readable now.
  const contracts = versions.map((version) => version.contract)
  await transaction.kysely
    .deleteFrom('internal.state_loads')
    .where('chain', '=', chain)
    .where('contract', '=', anyOf(contracts))
    .where('unreadable', 'is not', null)
    .where('stamp', '<', Math.max(...new Set(versions.map((version) => version.block))))
    .execute()
}

export async function removeAssumedAbi(
  transaction: Transaction,
  chain: string,
  { contract, block }: AbiVersion,
): Promise<void> {
  await transaction.kysely
    .deleteFrom('internal.abi_versions')
    .where((eb) => eb.and({ chain, contract, block_num: block }))
    .where(IS_ASSUMED)
    .execute()
}

export async function markDisproved(
  transaction: Transaction,
  chain: string,
  version: AbiVersion,
  disproved: boolean,
): Promise<void> {
  await transaction.kysely
    .updateTable('internal.abi_versions')
    .set({ disproved })
    .where((eb) => eb.and({ chain, contract: version.contract, block_num: version.block }))
    .where(IS_ASSUMED)
    .execute()
}
