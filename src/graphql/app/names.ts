import { hash } from 'node:crypto'
import { cleanName } from '../model/field-names.js'

export const APP_PREFIX = 'app_'

const ROOT_SUFFIXES = ['', '_aggregate', '_by_pk', '_stream']

/**
 * The root field of each table, given the oldest first. A name that had to be changed ends in a hash of the original,
 * so it does not depend on the other tables. Only where the fields of two tables meet, as those of `x` and
 * `x_aggregate` do, does the newer give way.
 */
export function rootNames(tables: string[]): string[] {
  const taken = new Set<string>()
  const fieldsOf = (name: string): string[] => ROOT_SUFFIXES.map((suffix) => name + suffix)
  return tables.map((table) => {
    const mark = `_${hash('sha256', table).slice(0, 4)}`
    let name = APP_PREFIX + table.replace(/\W/gu, '_') + (/\W/.test(table) ? mark : '')
    while (fieldsOf(name).some((field) => taken.has(field))) name += mark
    for (const field of fieldsOf(name)) taken.add(field)
    return name
  })
}

/** Takes the first of the wished names that is free among a row's fields, or else the last with a number. */
export function relationshipName(wished: string[], taken: Set<string>): string {
  // The compiler knows an aggregate by its ending.
  const names = wished.map((name) => cleanName(name).replace(/_aggregate$/, '$&_'))
  const isFree = (name: string): boolean => !taken.has(name) && !taken.has(`${name}_aggregate`)
  let name = names.find(isFree)
  for (let number = 2; !name; number++) name = [`${names.at(-1)}${number}`].find(isFree)
  taken.add(name)
  return name
}
