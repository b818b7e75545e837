import { type AbiTypes, BUILTIN_SIZES } from '../abi-types.js'
import { ByteReader } from '../byte-reader.js'
import { KEY_PREFIXES, type KeyType, skipKey } from '../keys.js'

/** The node's bytes do not fit its own protocol. */
export class BrokenMessage extends Error {}

/** What to notice in a value. Optionals, arrays and variants are looked through. */
export interface Plan {
  /** Where in `marks` to note its offset. */
  mark?: number
  fields?: Record<string, Plan>
  /** Called after each value, when its marks are set. */
  after?: () => void
}

/** Walks one value from `at`, and returns where it ends. */
export type Walk = (bytes: Buffer, at: number, end: number) => number

const PRELUDE = `
  let b, end, after;
  const longVaruint = (at) => {
    reader.bytes = b; reader.at = at; reader.end = end;
    const value = reader.varuint(); after = reader.at; return value
  };
  const key = (at, type) => {
    reader.bytes = b; reader.at = at; reader.end = end;
    skipKey(reader, keyTypes[type]); return reader.at
  };
  const short = () => { throw new Error('it ends too early') };`

/**
 * Generates a function that steps over a value of the node's ABI and builds nothing. Most of a busy chain is thrown
 * away, so this is where the time goes. The code holds only numbers: no text from the ABI reaches it.
 */
export function compileWalk(types: AbiTypes, root: string, plan: Plan, marks: Int32Array): Walk {
  const keyTypes = Object.keys(KEY_PREFIXES) as KeyType[]
  const hooks: (() => void)[] = []
  const skippers = new Map<string, number>()
  const functions: string[] = []
  let variables = 0
  const varuint = (name: string): string =>
    `let ${name} = b[at++]; if (!(${name} < 128)) { ${name} = longVaruint(at - 1); at = after }`

  const fixedSize = (name: string, depth = 0): number => {
    const type = types.get(name)
    if (type.kind === 'builtin') return BUILTIN_SIZES[type.name]
    const sizes =
      type.kind === 'struct' && depth < 8 ? type.fields.map((field) => fixedSize(field.type, depth + 1)) : [0]
    return sizes.includes(0) ? 0 : sizes.reduce((sum, size) => sum + size, 0)
  }

  const skipper = (name: string): string => {
    if (!skippers.has(name)) {
      const index = skippers.size
      skippers.set(name, index)
      functions.push(`function skip${index}(at) { ${code(name, {})}; return at }`)
    }
    return `at = skip${skippers.get(name)}(at);`
  }

  const code = (name: string, plan: Plan | undefined): string => {
    const type = types.get(name)
    const n = `n${variables++}`
    if (!plan && fixedSize(name)) return `at += ${fixedSize(name)};`
    if (!plan && (type.kind === 'struct' || type.kind === 'variant')) return skipper(name)
    const inner = plan && Object.keys(plan).length > 0 ? plan : undefined
    const mark = plan?.mark === undefined ? '' : `marks[${plan.mark}] = at;`
    const hook = (): string => (plan?.after ? `if (at > end) short(); hooks[${hooks.push(plan.after) - 1}]();` : '')
    switch (type.kind) {
      case 'optional':
        return `${n}: {
          const present = b[at++];
          if (present === 0) break ${n};
          if (present !== 1) throw new Error('it has a bad optional');
          ${code(type.of, inner)}
        }`
      case 'extension':
        return `if (at < end) { ${code(type.of, inner)} }`
      case 'array':
      case 'fixed array': {
        const count = type.kind === 'fixed array' ? `let ${n} = ${type.length};` : varuint(n)
        const item = plan?.fields || plan?.after ? { ...plan, mark: undefined } : undefined
        const size = item ? 0 : fixedSize(type.of)
        const items = size ? `at += ${n} * ${size};` : `for (; ${n} > 0; ${n}--) { ${code(type.of, item)} }`
        return `${mark} { ${count}; if (${n} > end - at) short(); ${items} }`
      }
      case 'variant': {
        const cases = type.cases.map(
          (one, index) => `case ${index}: { ${code(one, plan?.fields && { fields: plan.fields })} } break;`,
        )
        return `${mark} {
          ${varuint(n)};
          switch (${n}) { ${cases.join('\n')} default: throw new Error('it has an unknown variant') }
        } ${hook()}`
      }
      case 'struct': {
        const planned = (field: string): Plan | undefined =>
          plan?.fields && Object.hasOwn(plan.fields, field) ? plan.fields[field] : undefined
        return `${mark} ${type.fields.map((field) => code(field.type, planned(field.name))).join('\n')} ${hook()}`
      }
      case 'builtin':
        if (BUILTIN_SIZES[type.name]) return `${mark} at += ${BUILTIN_SIZES[type.name]};`
        if (type.name in KEY_PREFIXES) return `${mark} at = key(at, ${keyTypes.indexOf(type.name as KeyType)});`
        if (type.name === 'bitset') return `${mark} { ${varuint(n)}; at += Math.ceil(${n} / 8) }`
        return `${mark} { ${varuint(n)}; ${type.name === 'bytes' || type.name === 'string' ? `at += ${n}` : ''} }`
      case 'invalid':
        return `throw new Error('it uses a type that its ABI lacks');`
    }
  }

  const body = code(root, plan)
  const source = `${PRELUDE} ${functions.join('\n')}
    return (bytes, at, stop) => {
      b = bytes; end = stop;
      try { ${body}; if (at > end) short(); return at } finally { b = reader.bytes = undefined }
    }`
  return new Function('marks', 'hooks', 'reader', 'skipKey', 'keyTypes', source)(
    marks,
    hooks,
    new ByteReader(Buffer.alloc(0)),
    skipKey,
    keyTypes,
  )
}

/** Runs a scan, and turns any failure into a BrokenMessage. */
export function checked<Result>(what: string, scan: () => Result): Result {
  try {
    return scan()
  } catch (error) {
    throw new BrokenMessage(`${what} cannot be read: ${(error as Error).message}`)
  }
}

/** Walks a value that must fill its bytes. */
export function walkAll(walk: Walk, bytes: Buffer, start = 0, end = bytes.length): void {
  if (walk(bytes, start, end) !== end) throw new Error('it has bytes left over')
}

/** Numbers a list of marks, and gives each a plan that sets it. */
export function markPlans<Name extends string>(...names: Name[]): Record<Name, { mark: number }> {
  return Object.fromEntries(names.map((name, mark) => [name, { mark }])) as Record<Name, { mark: number }>
}

export const UNSET = -1
