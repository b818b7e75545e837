import { AbiTypes } from '../../antelope/abi-types.js'
import { actionOf, type Entry, tableOf } from '../../whitelist/manifest.js'
import { fits } from '../../whitelist/matcher.js'
import { mayStoreAction, selectScopes } from '../../whitelist/selection.js'
import type { KnownContract, KnownContracts } from './contracts.js'
import { DataTypes, Declarations, quoted, unionOf } from './data-types.js'
import { declareOtherContract } from './other-names.js'

export const TYPES_HEADER = '// Written by `shipgraph types`, from the whitelist and its ABIs. Changes here are lost.'

const OPENING = `${TYPES_HEADER}
import type {} from 'shipgraph'

/** Bytes that do not fit the ABI are stored with empty data, and with the reason. */
type Payload<Data> = { data: Data; decode_error: null } | { data: Record<string, never>; decode_error: string }

/** Data under any version of an ABI. A field that only some versions have is undefined in the others. */
type Versions<Data, Fields extends PropertyKey = Data extends unknown ? keyof Data : never> = Data extends unknown
  ? Data & { [Field in Exclude<Fields, keyof Data>]?: undefined }
  : never`
const IN_USE = 'Actions Rows Payload Versions Letter Parting OtherContract Record Exclude PropertyKey'.split(' ')

interface Kind {
  union: string
  member: string
  column: string
  list: 'actions' | 'tables'
  listed(entry: Entry): string[]
  isWanted(entries: Entry[], contract: string, name: string): boolean
}

const KINDS: Kind[] = [
  {
    union: 'Actions',
    member: 'action',
    column: 'action',
    list: 'actions',
    listed: (entry) => entry.actions.map((rule) => actionOf(rule).action),
    isWanted: (entries, contract, name) => entries.some((entry) => mayStoreAction(entry, contract, name)),
  },
  {
    union: 'Rows',
    member: 'row',
    column: 'table',
    list: 'tables',
    listed: (entry) => entry.tables.map((rule) => tableOf(rule).table),
    isWanted: (entries, contract, name) => selectScopes(entries, contract, name) !== undefined,
  },
]

/** A declaration file that tells the module 'shipgraph' of every whitelisted action and row. */
export function typesText({ entries, contracts }: KnownContracts): string {
  const declarations = new Declarations(IN_USE)
  const typed = contracts.map((contract) => ({
    ...contract,
    versions: contract.abis.map((abi) => new DataTypes(contract.name, new AbiTypes(abi), declarations)),
  }))
  const wildcards = entries.filter(({ contract }) => contract === '*')
  const unions = KINDS.flatMap((kind) => {
    const cases = typed.flatMap((contract) => casesOf(kind, contract, entries))
    if (wildcards.some((entry) => kind.listed(entry).length > 0)) cases.push('{ contract: OtherContract }')
    return cases.length > 0 ? { ...kind, cases } : []
  })
  const parts = [
    OPENING,
    ...declarations.texts,
    ...(wildcards.length > 0 ? [declareOtherContract(contracts.map(({ name }) => name))] : []),
    ...unions.map(({ union, cases }) => `type ${union} =${cases.map((one) => `\n  | ${one}`).join('')}`),
    [
      `declare module 'shipgraph' {\n  interface Whitelisted {`,
      ...unions.map(({ member, union }) => `    ${member}: ${union}`),
      '  }\n}',
    ].join('\n'),
  ]
  return `${parts.join('\n\n')}\n`
}

function casesOf(kind: Kind, known: KnownContract & { versions: DataTypes[] }, entries: Entry[]): string[] {
  const { name: contract, abis, stored, versions } = known
  const listed = entries.filter((entry) => fits(entry.contract, contract)).flatMap(kind.listed)
  if (abis.length === 0 && listed.includes('*')) return [`{ contract: ${quoted(contract)} }`]
  // As in decoding, the last of two with one name counts.
  const roots = abis.map((abi) => new Map((abi[kind.list] ?? []).map(({ name, type }) => [name, type])))
  const names = new Set([...listed, ...stored[kind.list], ...roots.flatMap((root) => [...root.keys()])])
  return [...names]
    .filter((name) => name !== '*' && kind.isWanted(entries, contract, name))
    .sort()
    .map((name) => {
      const place = `{ contract: ${quoted(contract)}; ${kind.column}: ${quoted(name)} }`
      const shapes = new Map<string, boolean>()
      for (const [index, version] of versions.entries()) {
        const root = roots[index]?.get(name)
        if (root !== undefined) shapes.set(version.of(root), version.isStruct(root))
      }
      if (shapes.size === 0) return place
      const data = unionOf([...shapes.keys()])
      const differInFields = shapes.size > 1 && [...shapes.values()].every(Boolean)
      return `(${place} & Payload<${differInFields ? `Versions<${data}>` : data}>)`
    })
}
