import type { AbiDefinition } from '../../antelope/abi.js'
import type { Session } from '../../store/database.js'
import { presentAbis } from '../../store/present-abis.js'
import { type Reading, type TypedField, typedData } from '../../store/typed-fields.js'
import { readWhitelist } from '../../store/whitelist.js'
import { actionOf, type Entry } from '../../whitelist/manifest.js'
import { fits } from '../../whitelist/matcher.js'
import { selectScopes } from '../../whitelist/selection.js'
import { type ColumnType, TYPES } from './column-types.js'
import type { Member, Model, Relation } from './model.js'
import { BASE_MODEL } from './relations.js'

export interface TypedContract {
  contract: string
  abi: AbiDefinition
  entries: Entry[]
}

const READINGS: Record<Reading, ColumnType> = {
  text: TYPES.label,
  time: TYPES.isoTime,
  boolean: TYPES.boolean,
  'small integer': TYPES.smallNumeric,
  float: TYPES.float,
  decimal: TYPES.decimal,
  json: TYPES.json,
}
const MOST_OF_A_KIND = 300

export async function readTypedContracts(session: Session, chain: string): Promise<TypedContract[]> {
  const { entries } = await readWhitelist(session, chain)
  return [...(await presentAbis(session, chain))].map(([contract, abi]) => ({
    contract,
    abi,
    entries: entries.filter((entry) => fits(entry.contract, contract)),
  }))
}

/** The base model, and a relation for each whitelisted table and action of the contracts. */
export function typedModel(contracts: TypedContract[]): Model {
  const model = new Map(BASE_MODEL)
  for (const { contract, abi, entries } of contracts) {
    const tables = (abi.tables ?? []).filter(({ name }) => selectScopes(entries, contract, name))
    const actions = (abi.actions ?? []).filter(({ name }) =>
      entries.some((entry) => entry.actions.some((rule) => fits(actionOf(rule).action, name))),
    )
    for (const [prefix, base, column, all] of [
      ['rows', 'table_rows', 'table', tables],
      ['actions', 'actions', 'action', actions],
    ] as const) {
      for (const [name, type] of new Map(all.slice(0, MOST_OF_A_KIND).map((one) => [one.name, one.type]))) {
        const field = `${prefix}_${contract}__${name}`.replaceAll('.', '_')
        // With dots as underscores, two names can come to one field. The first keeps it.
        if ([field, `${field}_aggregate`, field.replace(/_aggregate$/, '')].some((taken) => model.has(taken))) continue
        const { members, ...relation } = BASE_MODEL.get(base) as Relation
        const data = toMember(typedData(abi, type), 'data')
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

function toMember(field: TypedField, name: string): Member {
  const base = { name, description: field.about, sql: field.sql }
  if (field.kind === 'value') return { ...base, kind: 'column', type: READINGS[field.reading], nullable: true }
  if (field.kind === 'list') return { ...base, kind: 'list', item: toMember(field.item, name) }
  const taken = new Set(['_and', '_or', '_not'])
  const members = field.fields.map((inner) => {
    let spelt = inner.name
      .slice(0, 64)
      .replace(/\W/g, '_')
      .replace(/^(?=\d|__|$)/, 'f')
    while (taken.has(spelt)) spelt += '_'
    taken.add(spelt)
    return toMember(inner, spelt)
  })
  return { ...base, kind: 'struct', members, fits: field.fits }
}
