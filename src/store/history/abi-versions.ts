import { createHash } from 'node:crypto'
import { sql } from 'kysely'
import { ContractAbi } from '../../antelope/contract-abi.js'
import type { Position } from '../../antelope/ship/protocol.js'
import type { Ranges } from '../../runtime/ranges.js'
import type { Session, Transaction } from '../database.js'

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

const COLUMNS = sql`contract, block_num AS block, global_sequence < 0 AS assumed, abi_hash AS hash, disproved,
  CASE WHEN read_at IS NOT NULL THEN json_build_object('num', read_at, 'id', read_at_id) END AS "readAt"`

const inForceAt = (block: number) => sql`
  (block_num, global_sequence) < (${block}, 0) ORDER BY block_num DESC, global_sequence DESC LIMIT 1`

/** The version in force at the start of a block, as far as is known. */
export function abiVersionAt(
  session: Session,
  chain: string,
  contract: string,
  block: number,
): Promise<(AbiVersion & { raw: Buffer }) | undefined> {
  return session.first(sql<AbiVersion & { raw: Buffer }>`
    SELECT ${COLUMNS}, raw FROM internal.abi_versions WHERE chain = ${chain} AND contract = ${contract} AND ${inForceAt(block)}`)
}

export async function abiMarksAt(
  session: Session,
  chain: string,
  contracts: string[],
  block: number,
): Promise<Map<string, AbiMark>> {
  const rows = await session.rows(sql<AbiMark & { contract: string }>`
    SELECT c.contract, v.* FROM unnest(${contracts}::text[]) c (contract), LATERAL (
      SELECT abi_hash AS hash, disproved FROM internal.abi_versions WHERE chain = ${chain} AND contract = c.contract AND ${inForceAt(block)}
    ) v`)
  return new Map(rows.map((row) => [row.contract, row]))
}

/** In the order in which they took force. */
export function listAbiVersions(session: Session, chain: string, contract: string): Promise<AbiVersion[]> {
  return session.rows(sql<AbiVersion>`
    SELECT ${COLUMNS} FROM internal.abi_versions WHERE chain = ${chain} AND contract = ${contract} ORDER BY block_num, global_sequence`)
}

export function listAssumedAbis(session: Session, chain: string): Promise<AbiVersion[]> {
  return session.rows(sql<AbiVersion>`
    SELECT ${COLUMNS} FROM internal.abi_versions WHERE chain = ${chain} AND global_sequence < 0`)
}

export async function insertAbiVersion(session: Session, chain: string, version: NewAbiVersion): Promise<void> {
  const { contract, block, sequence, raw, readAt, disproved = false } = version
  const abi = ContractAbi.fromBytes(raw)
  await session.rows(sql`
    INSERT INTO internal.abi_versions
      (chain, contract, block_num, global_sequence, raw, abi_hash, abi, decode_error, tables, read_at, read_at_id, disproved)
    VALUES (${chain}, ${contract}, ${block}, ${sequence}, ${raw}, ${abiHash(raw)}, ${abi.storableJson()}, ${abi.error ?? null},
      ${abi.tableNames()}, ${readAt?.num ?? null}, ${readAt?.id ?? null}, ${disproved})
    ON CONFLICT DO NOTHING`)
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
    WHERE chain = ${chain} AND block_num BETWEEN ${blocks.first} AND ${blocks.last} AND block_num <@ ${blocks}::int4multirange
      AND global_sequence >= 0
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
  await transaction.rows(sql`
    DELETE FROM internal.state_loads
    WHERE chain = ${chain} AND contract = ANY (${versions.map((version) => version.contract)}) AND unreadable IS NOT NULL
      AND stamp < ${Math.max(...new Set(versions.map((version) => version.block)))}`)
}

export async function removeAssumedAbi(
  transaction: Transaction,
  chain: string,
  { contract, block }: AbiVersion,
): Promise<void> {
  await transaction.rows(sql`
    DELETE FROM internal.abi_versions
    WHERE chain = ${chain} AND contract = ${contract} AND block_num = ${block} AND global_sequence < 0`)
}

export async function markDisproved(
  transaction: Transaction,
  chain: string,
  version: AbiVersion,
  disproved: boolean,
): Promise<void> {
  await transaction.rows(sql`
    UPDATE internal.abi_versions SET disproved = ${disproved}
    WHERE chain = ${chain} AND contract = ${version.contract} AND block_num = ${version.block} AND global_sequence < 0`)
}
