import { UsageError } from '../../runtime/errors.js'
import type { Part, WantedName } from '../../store/feed/wanted-rows.js'

export type Wanted = Record<Part, WantedName[]>

/** What a plugin says of itself, checked. */
export interface Declarations {
  /** Names in `app`, in order. */
  tables: string[]
  /** Whether it spells some of them with `app.`, which no plugin does for reasons of its own. */
  namesApp: boolean
  version: string | null
  fromBlock: number | null
  /** Undefined if it does not say. */
  wants: Wanted | undefined
  /** Exports that are taken for the plugin's own business, since they do not have the form. */
  ignored: string[]
}

type Exported = Partial<Record<'tables' | 'version' | 'fromBlock' | 'wants', unknown>>

const WANT_KEYS = ['contract', 'contracts', 'action', 'actions', 'table', 'tables']
const NAME = /^(\*|[a-z1-5.]{1,13})$/
const WANT_EXAMPLE = "[{ contract: 'eosio.token', actions: ['transfer'] }]"

export function readDeclarations({ tables, version, fromBlock, wants }: Exported, specifier: string): Declarations {
  const refuse = (fault: string): never => {
    throw new UsageError(`PLUGINS names ${specifier}, whose ${fault}`)
  }
  const given = [tables ?? []].flat()
  const isList = given.every((table) => typeof table === 'string')
  const spellings = isList ? (given as string[]).map((table) => table.replaceAll('"', '')) : []
  const ownsTables = spellings.length > 0
  if (ownsTables && !['undefined', 'string', 'number', 'bigint'].includes(typeof (version ?? undefined)))
    refuse('version is neither a number nor a string')
  if (ownsTables && fromBlock !== undefined && !isBlockNumber(fromBlock)) refuse('fromBlock is not a block number')
  const hasWants = wants !== undefined && wants !== null && typeof wants !== 'function'
  return {
    tables: [...new Set(spellings.map((table) => table.replace(/^app\./, '')))].sort(),
    namesApp: spellings.some((table) => table.startsWith('app.')),
    version: ownsTables && version !== undefined && version !== null ? String(version) : null,
    fromBlock: ownsTables && isBlockNumber(fromBlock) ? Math.max(fromBlock, 1) : null,
    wants: hasWants ? readWants([wants].flat(), refuse) : undefined,
    ignored: isList ? [] : ['tables'],
  }
}

const isBlockNumber = (value: unknown): value is number =>
  Number.isInteger(value) && Number(value) >= 0 && Number(value) < 2 ** 31 - 1

function readWants(entries: unknown[], refuse: (fault: string) => never): Wanted {
  const wanted: Wanted = { actions: [], table_deltas: [] }
  for (const entry of entries) {
    const want = (typeof entry === 'string' ? { contract: entry } : entry) as Record<string, unknown>
    if (Object(want) !== want) refuse(`wants is not like ${WANT_EXAMPLE}`)
    const odd = Object.keys(want).find((key) => !WANT_KEYS.includes(key))
    if (odd) refuse(`wants has the key ${odd}: write it like ${WANT_EXAMPLE}`)
    const [contracts = ['*'], actions, tables] = ['contract', 'action', 'table'].map((key) => {
      const names = want[`${key}s`] ?? want[key]
      return names === undefined
        ? undefined
        : [names].flat().map((name) => {
            if (typeof name !== 'string' || !NAME.test(name)) refuse(`wants has the ${key} ${name}, which is no name`)
            return name as string
          })
    })
    const otherwise = actions || tables ? [] : ['*']
    for (const contract of contracts) {
      for (const name of actions ?? otherwise) wanted.actions.push([contract, name])
      for (const name of tables ?? otherwise) wanted.table_deltas.push([contract, name])
    }
  }
  if (wanted.actions.length + wanted.table_deltas.length === 0) refuse('wants names nothing: leave it out to get all')
  return wanted
}
