// OMIT belongs to a chain, not to a process: it is recorded in Postgres, and every writer follows the record. The
// process that takes over the head records its own. Any other does so only while nobody else could disagree.

import { isLockWait } from '../postgres/migrations.js'
import { areSurplus, dropDataIndexes, readDataIndexes } from '../store/omissions/data-indexes.js'
import { readProgress, updateProgress } from '../store/progress/progress.js'
import type { Chain } from './chain.js'

const shown = (omit: string[]): string => omit.join() || 'nothing'

/** Puts this process's OMIT in force for the chain. */
export async function recordOmit(chain: Chain): Promise<void> {
  const { database, name, settings, log } = chain
  const omit = settings.OMIT ?? []
  const before = (await readProgress(database, name)).omit
  if (shown(omit) !== shown(before)) {
    await updateProgress(database, name, { omit })
    const wanted = before.filter((part) => !omit.includes(part))
    if (wanted.length === 0) log.info(`OMIT: ${name} now omits ${shown(omit)}`)
    else log.warn(`OMIT: ${name} no longer omits ${shown(wanted)}, since this process's OMIT lists ${shown(omit)}`)
  }
  // Indexing does not wait for a lock. The janitor will try again.
  if (omit.includes('data-index'))
    await dropSurplusIndexes(chain).catch((error) => (isLockWait(error) ? undefined : Promise.reject(error)))
}

/** For a process that leaves OMIT to another. */
export async function warnOfOtherOmit({ database, name, settings: { OMIT }, log }: Chain): Promise<void> {
  const { omit } = await readProgress(database, name)
  if (OMIT && shown(OMIT) !== shown(omit))
    log.warn(`OMIT=${OMIT} is not used: another process works on ${name}, and omits ${shown(omit)}`)
}

export async function dropSurplusIndexes({ database, log }: Chain): Promise<void> {
  if (!areSurplus(await readDataIndexes(database))) return
  await dropDataIndexes(database)
  log.info('OMIT: dropped the GIN indexes on data')
}
