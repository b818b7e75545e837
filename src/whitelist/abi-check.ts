import type { AbiDefinition } from '../antelope/abi.js'
import { AbiTypes, type Member } from '../antelope/abi-types.js'
import { nearest } from '../runtime/suggestions.js'
import { actionOf, type Rules, tableOf } from './manifest.js'
import { fits } from './matcher.js'
import { formatOf } from './value-formats.js'

/** Why the rules can match nothing under a contract's ABI: a line for each name or `where` value that is amiss. */
export function checkAgainstAbi({ contract, actions, tables }: Rules, abi: AbiDefinition): string[] {
  const rules = actions.map(actionOf)
  const unknown = (kind: string, names: string[], known: Member[] = []): string[] =>
    names
      .filter((name) => !known.some((one) => fits(name, one.name)) && name !== '*')
      .map((name) => `the ABI of ${contract} has no ${kind} ${name}${suggestion(name, known)}`)
  const types = new AbiTypes(abi)
  const ofConditions = rules.flatMap(({ action, where = [] }) =>
    where.flatMap((condition) => {
      const faults = (abi.actions ?? [])
        .filter(({ name }) => fits(action, name))
        .map(({ name, type }) => new ConditionCheck(types, `the action ${name} of ${contract}`).faults(type, condition))
      if (faults.length <= 1) return faults.flat()
      if (faults.some((some) => some.length === 0)) return []
      return `no action of ${contract} can match the where ${JSON.stringify(condition)}: check its fields and values`
    }),
  )
  const [actionNames, tableNames] = [rules.map(({ action }) => action), tables.map((rule) => tableOf(rule).table)]
  return [...unknown('action', actionNames, abi.actions), ...unknown('table', tableNames, abi.tables), ...ofConditions]
}

function suggestion(name: string, known: Member[]): string {
  const names = known.map((one) => one.name)
  const meant = nearest(name, names)
  return meant ? `: did you mean ${meant}?` : ''
}

/** No data is nested deeper, and an ABI's types may contain themselves. */
const DEEPEST = 64

/** Follows a condition through the types of an action, as `meets` of the matcher follows it through its data. */
class ConditionCheck {
  constructor(
    private readonly types: AbiTypes,
    private readonly action: string,
  ) {}

  faults(typeName: string, condition: unknown, path: string[] = [], depth = 0): string[] {
    const type = this.types.get(typeName)
    if (type.kind === 'invalid' || depth > DEEPEST) return []
    const isScalar = typeof condition !== 'object' || condition === null
    const list = Array.isArray(condition) ? condition : undefined
    const inner = (of: string, value: unknown, ...step: string[]): string[] =>
      this.faults(of, value, [...path, ...step], depth + 1)
    const fault = (advice: string): string[] => [
      `${path.join('.')}: ${JSON.stringify(condition ?? '')} cannot match in ${this.action}, ` +
        `where it has the type ${typeName}: write ${advice}`,
    ]
    switch (type.kind) {
      case 'extension':
        return inner(type.of, condition)
      case 'optional':
        if (condition === 'null' || list?.includes('null')) return []
        return inner(type.of, condition)
      case 'builtin': {
        if (list?.length) return list.flatMap((one) => inner(typeName, one))
        if (!isScalar) return fault('one value, or a list of values')
        const format = formatOf(type.name)
        return !format || format.fits(String(condition ?? '')) ? [] : fault(format.advice)
      }
      case 'struct':
        if (isScalar || list) return fault(`some of its fields, such as {${type.fields[0]?.name ?? 'field'}: ...}`)
        return Object.entries(condition).flatMap(([name, value]) => {
          const field = type.fields.findLast((one) => one.name === name)
          if (field) return inner(field.type, value, name)
          return `${this.action} has no field ${[...path, name].join('.')}${suggestion(name, type.fields)}`
        })
      case 'variant': {
        // A map may name either part by its place.
        if (!isScalar && !list) return []
        const [name, value] = list?.length === 2 ? list : []
        if (Array.isArray(name)) return []
        return type.cases.includes(name) ? inner(name, value) : fault(`[case, value], with one of ${type.cases}`)
      }
      default: {
        const items = isScalar ? [] : Object.entries(condition)
        if (isScalar || items.some(([place]) => !/^(\d+|length)$/.test(place))) return fault('the whole list, in [ ]')
        if (list && type.kind === 'fixed array' && list.length !== type.length) return fault(`${type.length} values`)
        return items.flatMap(([place, value]) => (place === 'length' ? [] : inner(type.of, value, place)))
      }
    }
  }
}
