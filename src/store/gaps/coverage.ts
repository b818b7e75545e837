import { sql } from 'kysely'
import { type Range, Ranges } from '../../runtime/ranges.js'
import type { Entry } from '../../whitelist/manifest.js'
import { readWhitelist, type StoredWhitelist } from '../catalog/whitelist.js'
import type { Database, Session, Transaction } from '../database.js'
import { type Progress, readProgress, readSnapshot } from '../progress/progress.js'

/** A whitelist entry with the blocks that it should have, and those that it has. */
export interface EntryRanges {
  entry: Entry
  wanted: Ranges
  covered: Ranges
}

/** All that is known of what a chain has and lacks. Read it in a snapshot or under the chain's lock. */
export class Coverage {
  private constructor(
    readonly progress: Progress,
    readonly whitelist: StoredWhitelist,
    readonly entries: EntryRanges[],
    /** By contract, or '*' for all. */
    readonly rewrites: Map<string, Ranges>,
  ) {}

  static async read(session: Session, chain: string): Promise<Coverage> {
    const progress = await readProgress(session, chain)
    const whitelist = await readWhitelist(session, chain)
    const ranges = await session.kysely
      .selectFrom('internal.entry_ranges')
      .select(['app_id', 'contract', 'wanted', 'covered'])
      .where('chain', '=', chain)
      .execute()
    const byEntry = new Map(ranges.map((row) => [`${row.app_id} ${row.contract}`, row]))
    const entries = whitelist.entries.map((entry) => {
      const { wanted = '', covered = '' } = byEntry.get(`${entry.appId} ${entry.contract}`) ?? {}
      return { entry, wanted: Ranges.parse(wanted), covered: Ranges.parse(covered) }
    })
    const rewrites = await session.kysely
      .selectFrom('internal.rewrites')
      .select(['contract', 'blocks'])
      .where('chain', '=', chain)
      .where(({ not, fn }) => not(fn<boolean>('isempty', ['blocks'])))
      .execute()
    return new Coverage(
      progress,
      whitelist,
      entries,
      new Map(rewrites.map((r) => [r.contract, Ranges.parse(r.blocks)])),
    )
  }

  /** From the retained floor to the tip: all that a backfill may write. */
  get kept(): Ranges {
    return Ranges.span(this.progress.retained_floor, this.progress.tip)
  }

  /** Blocks that should have a row in `blocks`, and do not. */
  get absent(): Ranges {
    const wanted = Ranges.union([this.progress.wanted, ...this.entries.map(({ wanted }) => wanted)])
    return wanted.intersect(this.kept).minus(this.progress.stored)
  }

  lackedBy({ wanted, covered }: EntryRanges): Ranges {
    return wanted.intersect(this.kept).minus(covered)
  }

  /** Blocks that are absent, or that some entry lacks. */
  get lacking(): Ranges {
    return Ranges.union([this.absent, ...this.entries.map((entry) => this.lackedBy(entry))])
  }

  entriesFor(contract: string): EntryRanges[] {
    return this.entries.filter(({ entry }) => entry.contract === contract || entry.contract === '*')
  }

  /** Blocks in which every change of the contract's ABI was seen. */
  watched(contract: string): Ranges {
    return Ranges.union(this.entriesFor(contract).map(({ covered }) => covered)).minus(this.progress.snapshots)
  }

  /** The blocks under `block` in which a change of the contract's ABI since `known` would have gone unseen. */
  unwatchedSince(contract: string, known: { block: number; assumed: boolean } | undefined, block: number): Ranges {
    return Ranges.span(known ? known.block + Number(!known.assumed) : 1, block - 1).minus(this.watched(contract))
  }

  /** Blocks that will be stored for some of these entries without anybody's help. */
  due(entries: EntryRanges[]): Ranges {
    return Ranges.union(entries.map(({ wanted }) => wanted)).minus(this.progress.unavailable)
  }
}

export function readCoverage(database: Database, chain: string): Promise<Coverage> {
  return readSnapshot(database, (session) => Coverage.read(session, chain))
}

/** Records that each entry now has the range, from its start block on. */
export async function addCoverage(
  transaction: Transaction,
  chain: string,
  entries: Entry[],
  range: Range,
): Promise<void> {
  await transaction.rows(sql`
    UPDATE internal.coverage c
    SET blocks = blocks + internal.span(greatest(${range.first}, e.start_block), ${range.last})
    FROM unnest(
      ${entries.map((e) => e.appId)}::uuid[],
      ${entries.map((e) => e.contract)}::text[],
      ${entries.map((e) => e.startBlock)}::integer[]
    ) e (app_id, contract, start_block)
    WHERE c.chain = ${chain} AND c.app_id = e.app_id AND c.contract = e.contract`)
}

/** Records that the blocks are no longer stored. */
export async function forgetBlocks(transaction: Transaction, chain: string, blocks: Ranges): Promise<void> {
  await transaction.rows(sql`SELECT internal.forget_blocks(${chain}, ${blocks})`)
}
