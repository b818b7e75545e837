import { UsageError } from '../../runtime/errors.js'
import type { Part, WantedName } from '../../store/feed/wanted-rows.js'

export type Wanted = Record<Part, WantedName[]>

/** What a plugin says of itself, checked. */
export interface Declarations {
  /** Names in `app`, in order. */
  tables: string[]
  /** Whether it spells some of them with `app.`, which no plugin does for reasons of its own. */
  namesApp: boolean
  /** Whether its other exports show that it knows what `tables` means. */
  isSure: boolean
  version: string | null
  fromBlock: number | null
  /** Undefined if it does not say. */
  wants: Wanted | undefined
  /** Why exports of those names are taken for the plugin's own business, in sentences. */
  ignored: string[]
}

type Exported = Partial<Record<'tables' | 'version' | 'fromBlock' | 'wants' | 'onUndo', unknown>>

const WANT_KEYS = ['contract', 'contracts', 'action', 'actions', 'table', 'tables']
const NAME = /^(\*|[a-z1-5.]{1,13})$/
const WANT_EXAMPLE = "[{ contract: 'eosio.token', actions: ['transfer'] }]"

export const NOT_ITS_TABLES =
  'its export `tables` is no list of tables in the schema app, so forks are not undone for it; ' +
  "if it is meant as one, write each name like 'app.sent'"

/** A released plugin may export any of these names for reasons of its own. So only one with `tables` is refused. */
export function readDeclarations(exported: Exported, specifier: string): Declarations {
  const { tables, version, fromBlock, wants } = exported
  const given = [tables ?? []].flat()
  const isList = given.every((table) => typeof table === 'string')
  const spellings = isList ? (given as string[]).map((table) => table.replaceAll('"', '')) : []
  const hasTables = spellings.length > 0
  const namesApp = spellings.some((table) => table.startsWith('app.'))
  const ignored = isList ? [] : [NOT_ITS_TABLES]
  const fault = (text: string): void => {
    if (namesApp || (hasTables && !exported.onUndo)) throw new UsageError(`PLUGINS names ${specifier}, whose ${text}`)
    ignored.push(`an export is ignored, since its ${text}`)
  }
  if (hasTables && !['undefined', 'string', 'number', 'bigint'].includes(typeof (version ?? undefined)))
    fault('version is neither a number nor a string')
  if (hasTables && fromBlock !== undefined && !isBlockNumber(fromBlock)) fault('fromBlock is not a block number')
  const hasWants = wants !== undefined && wants !== null && typeof wants !== 'function'
  const wanted = hasWants ? readWants([wants].flat(), hasTables && !exported.onUndo) : undefined
  if (typeof wanted === 'string') fault(wanted)
  return {
    tables: [...new Set(spellings.map((table) => table.replace(/^app\./, '')))].sort(),
    namesApp,
    isSure: namesApp || typeof wanted === 'object' || (typeof version === 'number' && !exported.onUndo),
    version: hasTables && version !== undefined && version !== null ? String(version) : null,
    fromBlock: hasTables && isBlockNumber(fromBlock) ? Math.max(fromBlock, 1) : null,
    wants: typeof wanted === 'object' ? wanted : undefined,
    ignored,
  }
}

const isBlockNumber = (value: unknown): value is number =>
  Number.isInteger(value) && Number(value) >= 0 && Number(value) < 2 ** 31 - 1

/** Returns the fault if there is one. A bare name may stand for a contract, or be a released plugin's action. */
function readWants(entries: unknown[], takesBareNames: boolean): Wanted | string {
  const wanted: Wanted = { actions: [], table_deltas: [] }
  for (const entry of entries) {
    const want = (typeof entry === 'string' && takesBareNames ? { contract: entry } : entry) as Record<string, unknown>
    if (Object(want) !== want || Object.keys(want).length === 0) return `wants is not like ${WANT_EXAMPLE}`
    const odd = Object.keys(want).find((key) => !WANT_KEYS.includes(key))
    if (odd) return `wants has the key ${odd}: write it like ${WANT_EXAMPLE}`
    for (const [key, names] of Object.entries(want))
      for (const name of [names ?? []].flat())
        if (typeof name !== 'string' || !NAME.test(name)) return `wants has ${String(name)} in ${key}, which is no name`
    const [contracts = ['*'], actions, tables] = ['contract', 'action', 'table'].map((key) => {
      const names = want[`${key}s`] ?? want[key]
      return names ? ([names].flat() as string[]) : undefined
    })
    const otherwise = actions || tables ? [] : ['*']
    for (const contract of contracts) {
      for (const name of actions ?? otherwise) wanted.actions.push([contract, name])
      for (const name of tables ?? otherwise) wanted.table_deltas.push([contract, name])
    }
  }
  return wanted.actions.length + wanted.table_deltas.length > 0
    ? wanted
    : 'wants names nothing: leave it out to get all'
}
