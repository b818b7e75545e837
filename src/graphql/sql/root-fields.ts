import { hash } from 'node:crypto'
import type { Query } from '../../postgres/read-pool.js'
import type { Arguments } from '../arguments.js'
import { HISTORY, type Relation } from '../model/model.js'
import { planRows } from '../plan/planner.js'
import type { Selected } from '../query-tree.js'
import { limitedTo, type Shown } from './chain-filter.js'
import type { Dependency } from './dependencies.js'
import { aggregateJson, listJson, oneJson } from './results.js'
import type { Narrowed } from './rows.js'
import { type Parameter, PlannedStatement, type Statement } from './statement.js'

/** A root field as one SQL expression of JSON text. */
export interface CompiledField {
  alias: string
  expression: string
  parameters: Parameter[]
  dependencies: Dependency[]
  /** For history: looks for the field's rows, and gives the same field compiled to read just those. */
  plan?(query: Query): Promise<CompiledField>
}

export const MOST_RESULT_BYTES = 256 * 2 ** 20
export const RESULT_TOO_LARGE = `the result is larger than ${MOST_RESULT_BYTES / 2 ** 20} MB: ask for less`

/** The arguments of the list whose one row a _by_pk field asks for. */
export const keyArguments = ({ args }: Selected): Arguments => ({
  where: Object.fromEntries(Object.entries(args).map(([column, value]) => [column, { _eq: value }])),
  limit: 1,
})

/** With `known`, it reads those rows and needs no plan. */
export function compileField(
  statement: Statement,
  kind: 'list' | 'aggregate' | 'by_pk',
  relation: Relation,
  field: Selected,
  shown: Shown,
  known?: Narrowed,
): CompiledField {
  const limited =
    kind === 'by_pk' ? { ...field, args: keyArguments(field) } : limitedTo(shown, statement.model, relation, field)
  const compile = (statement: Statement, narrowed?: Narrowed): CompiledField => {
    statement.blocks = narrowed?.blocks ?? statement.blocks
    const json =
      kind === 'by_pk'
        ? oneJson(statement, relation, limited.args.where as Arguments, field.children, { narrowed })
        : (kind === 'list' ? listJson : aggregateJson)(statement, relation, limited, { narrowed })
    const refusal = `internal.refuse('size-limit-exceeded', '${RESULT_TOO_LARGE}')`
    const expression = `(
      SELECT CASE WHEN octet_length(json) > ${MOST_RESULT_BYTES} THEN ${refusal} ELSE json END
      FROM (SELECT ${json} AS json OFFSET 0) result)`
    return { alias: field.alias, expression, parameters: statement.parameters, dependencies: statement.dependencies }
  }
  const unplanned = compile(statement, known)
  if (known || !unplanned.dependencies.some(({ table }) => HISTORY.includes(table))) return unplanned
  const asked = { args: limited.args, parts: kind === 'aggregate' ? field.children : undefined }
  return {
    ...unplanned,
    async plan(query) {
      const newStatement = (): Statement => new PlannedStatement(statement)
      const isHistory = HISTORY.includes(relation.table)
      const narrowed = isHistory ? await planRows(query, newStatement, relation, asked) : undefined
      if (!narrowed && !query.isSharded) return unplanned
      return { ...compile(newStatement().from('coordinator', query), narrowed), dependencies: unplanned.dependencies }
    },
  }
}

/** The JSON of one field. */
export async function readField(query: Query, field: CompiledField): Promise<string> {
  const { text, values } = statementFor([(await field.plan?.(query)) ?? field])
  return (await query<{ json: string }>(text, values))[0]?.json ?? 'null'
}

/** The same for fields that give the same result, and short. */
export function fingerprint(fields: CompiledField[]): string {
  // No expression holds a NUL.
  const parts = fields.map(
    ({ alias, expression, parameters }) =>
      `${expression}\0${JSON.stringify([alias, parameters.map(({ text }) => text)])}`,
  )
  return hash('sha256', parts.join('\0'), 'base64')
}

/** One statement for fields that differ only in their values. It gives a row of `json` for each, in order. */
export function statementFor(fields: CompiledField[]): { text: string; values: unknown[] } {
  const { expression, parameters } = fields[0] as CompiledField
  const columns = parameters.map((_, index) => fields.map((field) => field.parameters[index]?.text))
  // A value that all share stays a plain parameter, which the planner can see.
  const varies = columns.map((texts) => texts.some((text) => text !== texts[0]))
  const varying = parameters.flatMap(({ type }, index) => (varies[index] ? { type, number: index + 1 } : []))
  const values = columns.map((texts, index) => (varies[index] ? texts : texts[0]))
  if (varying.length === 0)
    return { text: `SELECT ${expression} AS json FROM generate_series(1, ${fields.length})`, values }
  const ofEachRow = expression.replace(/\$(\d+)::/g, (whole, number) => (varies[number - 1] ? `v.p${number}::` : whole))
  const text = `SELECT ${ofEachRow} AS json
    FROM (
      SELECT ${varying.map(({ type, number }) => `p${number}::${type} AS p${number}`).join()}, place
      FROM unnest(${varying.map(({ number }) => `$${number}::text[]`).join()})
        WITH ORDINALITY texts (${varying.map(({ number }) => `p${number}`).join()}, place)
      OFFSET 0
    ) v ORDER BY place`
  return { text, values }
}
