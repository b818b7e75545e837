// Several processes may run one plugin, in different versions while it is being deployed. The version that was loaded
// last is the one that counts: only its process may begin or discard a rebuild. An older process keeps the old tables
// fresh until the swap, and then stands by. So two versions never take turns.

import { withAdvice } from '../../runtime/problems.js'
import type { Session } from '../../store/database.js'
import type { ConsumerId } from '../../store/feed/consumers.js'
import {
  addBuild,
  type Build,
  deleteConsumer,
  findRival,
  forgetBuild,
  lockBuilds,
  readBuilds,
  rebuildOf,
  updateBuild,
} from '../../store/plugins/builds.js'
import { inspectTables } from '../../store/plugins/owned-tables.js'
import { dropUnusedShadows } from '../../store/plugins/shadow-schema.js'
import type { Declarations } from './declarations.js'

/** A plugin as one process has it. */
export interface LoadedPlugin extends Pick<Declarations, 'tables' | 'version' | 'fromBlock'> {
  id: ConsumerId
  loadedAt: Date
}

/** The build that the process is to fill, which it makes if need be. Undefined for a plugin without tables. */
export async function chooseBuild(session: Session, plugin: LoadedPlugin): Promise<Build | undefined> {
  const { id, tables, version, fromBlock, loadedAt } = plugin
  await lockBuilds(session)
  const { live, next, hasBegun } = await readBuilds(session, id)
  const isNewest = [live, next].every((build) => !build || build.loaded_at <= loadedAt)
  const isOfThisVersion = (build: Build, mayHaveMore: boolean): boolean =>
    build.version === version &&
    build.from_block === fromBlock &&
    tables.every((table) => build.tables.includes(table)) &&
    (mayHaveMore || build.tables.length === tables.length)
  const discardNext = async (): Promise<void> => {
    if (next) await deleteConsumer(session, { ...id, name: next.consumer })
    await dropUnusedShadows(session)
  }
  const adopt = async (build: Build): Promise<Build> => {
    if (build.loaded_at < loadedAt) await updateBuild(session, build, { loaded_at: loadedAt, tables })
    return build
  }

  if (tables.length === 0 && (isNewest || !live)) {
    if (isNewest && live) await forgetBuild(session, live)
    if (isNewest) await discardNext()
    return undefined
  }
  if (next && isOfThisVersion(next, false) && !next.is_spoilt) return adopt(next)
  const existing = await inspectTables(session, tables)
  // A table that somebody has dropped would otherwise go on from nothing.
  const isWhole = live?.first_block === null || existing.filter(({ isLogged }) => isLogged).length === tables.length
  if (live && isOfThisVersion(live, isNewest) && !live.is_spoilt && isWhole) {
    if (isNewest) await discardNext()
    return adopt(live)
  }
  const latest = next ?? live
  if (latest && !isNewest && !isOfThisVersion(latest, false)) throw outdated(latest)

  const rival = await findRival(session, id, tables)
  if (rival) throw taken(rival, plugin)
  await discardNext()
  const replaces = live !== undefined || hasBegun || existing.some(({ isLogged }) => isLogged)
  const consumer = replaces ? rebuildOf(id.name) : id.name
  return addBuild(session, { chain: id.chain, consumer, version, tables, from_block: fromBlock, loaded_at: loadedAt })
}

export const versionText = ({ version }: Pick<Build, 'version'>): string =>
  version === null ? 'with no version' : `in version ${version}`

function outdated(newer: Build): Error {
  return withAdvice(
    new Error(`a process that started later has it ${versionText(newer)}, so this one stands by`),
    'restart this process, with the version of the plugin that you want',
  )
}

function taken(rival: Build, { id, tables }: LoadedPlugin): Error {
  const table = tables.find((one) => rival.tables.includes(one))
  return withAdvice(
    new Error(`the table app.${table} belongs to the ${rival.consumer} of the chain ${rival.chain}`),
    rival.chain === id.chain
      ? 'give each plugin its own tables; if you have renamed this one, delete its old row of internal.consumers'
      : 'give each chain tables of its own, as docs/guides/two-chains.md shows',
  )
}
