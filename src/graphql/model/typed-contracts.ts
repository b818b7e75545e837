import type { AbiDefinition } from '../../antelope/abi.js'
import { readWhitelist } from '../../store/catalog/whitelist.js'
import type { Session } from '../../store/database.js'
import { presentAbis } from '../../store/history/present-abis.js'
import {
  type Reading,
  shownTime,
  TypedAbi,
  type TypedField,
  timeOutsideCalendar,
} from '../../store/state/typed-fields.js'
import { listBuiltIndexes, typedIndexOn } from '../../store/state/typed-indexes.js'
import { actionOf, type Entry, type Rules } from '../../whitelist/manifest.js'
import { type IndexedField, indexedFields } from '../../whitelist/mapping.js'
import { fits } from '../../whitelist/matcher.js'
import { selectScopes } from '../../whitelist/selection.js'
import { type ColumnType, TYPES } from './column-types.js'
import { graphqlNames } from './field-names.js'
import type { Member, Model, Relation } from './model.js'
import { BASE_MODEL } from './relations.js'

export interface TypedContract {
  contract: string
  abi: AbiDefinition
  entries: Entry[]
  indexed: AskedIndex[]
}

type AskedIndex = IndexedField & { isBuilt: boolean }

const READINGS: Record<Reading, ColumnType> = {
  text: TYPES.label,
  word: TYPES.text,
  time: {
    ...TYPES.isoTime,
    shown: shownTime,
    input: (value) => timeOutsideCalendar(value) ?? TYPES.isoTime.input(value),
  },
  boolean: TYPES.boolean,
  'small integer': TYPES.smallNumeric,
  float: TYPES.float,
  decimal: TYPES.decimal,
  json: TYPES.json,
}
const MOST_OF_A_KIND = 300

export async function readTypedContracts(session: Session, chain: string): Promise<TypedContract[]> {
  const { entries, mappings } = await readWhitelist(session, chain)
  const asked = mappings.flatMap(indexedFields)
  const built = asked.length > 0 ? await listBuiltIndexes(session, chain) : []
  const isBuilt = (field: IndexedField, abi: AbiDefinition): boolean =>
    built.includes(typedIndexOn(chain, new TypedAbi(abi), field)?.name ?? '')
  return [...(await presentAbis(session, chain))].map(([contract, abi]) => ({
    contract,
    abi,
    entries: entries.filter((entry) => fits(entry.contract, contract)),
    indexed: asked.filter((one) => one.contract === contract).map((one) => ({ ...one, isBuilt: isBuilt(one, abi) })),
  }))
}

/** The base model, and a relation for each whitelisted table and action of the contracts. */
export function typedModel(contracts: TypedContract[]): Model {
  const model = new Map(BASE_MODEL)
  for (const { contract, abi, entries, indexed } of contracts) {
    const typed = new TypedAbi(abi)
    const kinds = [
      ['rows', 'table_rows', 'table', typed.tables, (name: string) => selectScopes(entries, contract, name)],
      ['actions', 'actions', 'action', typed.actions, (name: string) => wantsAction(entries, contract, name)],
    ] as const
    for (const [prefix, base, column, types, isWanted] of kinds) {
      const { members, ...relation } = BASE_MODEL.get(base) as Relation
      for (const name of [...types.keys()].filter(isWanted).sort().slice(0, MOST_OF_A_KIND)) {
        const field = freeRootName(model, `${prefix}_${contract}__${name}`.replaceAll('.', '_'))
        const indexes = indexed.filter((one) => one.kind === column && one.name === name)
        const data = toMember(typed.data(types.get(name) as string), 'data', indexes, [])
        model.set(field, {
          ...relation,
          name: field,
          description: `The ${column} ${name} of ${contract}, with its data typed.`,
          key: undefined,
          only: { contract, column, name },
          members: members.map((member) =>
            member.name === 'data' ? { ...data, sql: (row) => data.sql(member.sql(row)) } : member,
          ),
        })
      }
    }
  }
  return model
}

function wantsAction(entries: Entry[], contract: string, action: string): boolean {
  const rulesFor = (rules: Rules) =>
    fits(rules.contract, contract) ? rules.actions.map(actionOf).filter((rule) => fits(rule.action, action)) : []
  const excludesAll = (rules: Rules): boolean => !rules.accounts && rulesFor(rules).some(({ where }) => !where)
  return entries.some((entry) => rulesFor(entry).length > 0 && !entry.exclude.some(excludesAll))
}

/** With dots as underscores, two names can come to one field. No name on a chain has a 0, so that tells them apart. */
function freeRootName(model: Model, name: string): string {
  const isTaken = [name, `${name}_aggregate`, name.replace(/_aggregate$/, '')].some((one) => model.has(one))
  return isTaken ? freeRootName(model, `${name}0`) : name
}

/** `steps` lead to the field by the ABI's names. There are none within a list, where no index reaches. */
function toMember(field: TypedField, name: string, indexed: AskedIndex[], steps?: string[]): Member {
  const base = { name, description: field.about, sql: field.sql }
  if (field.kind === 'value') {
    const canBeIndexed = field.reading !== 'json' && steps?.length && !steps.some((step) => step.includes('.'))
    const path = canBeIndexed ? steps.join('.') : undefined
    const isBuilt = indexed.find((one) => one.path === path)?.isBuilt
    const index = { path, indexed: isBuilt === true, awaitsIndex: isBuilt === false }
    return { ...base, kind: 'column', type: READINGS[field.reading], nullable: true, keys: steps, ...index }
  }
  if (field.kind === 'list') return { ...base, kind: 'list', item: toMember(field.item, name, []) }
  const names = graphqlNames(field.fields.map((inner) => inner.name))
  const members = field.fields.map((inner, index) => {
    const member = toMember(inner, names[index] as string, indexed, steps && [...steps, inner.name])
    // An asset is stored as one string, from which its other parts are worked out.
    return field.isAsset ? { ...member, keys: inner.name === 'text' ? steps : undefined } : member
  })
  return { ...base, kind: 'struct', members, fits: field.fits }
}
