import type { AbiType, AbiTypes, Builtin, Member } from '../../antelope/abi-types.js'
import { storable } from '../../antelope/byte-reader.js'

type Compound = Exclude<AbiType, { kind: 'builtin' | 'invalid' | 'optional' | 'extension' }>

// An ABI may be made to exhaust whoever reads it. What lies beyond these limits is `unknown`, which is still true.
const DEEPEST = 64
const MOST_CHARACTERS = 1_000_000
const LONGEST_IDENTIFIER = 80

/** A string literal in plain ASCII, so that no character of it can end a line or turn the text round. */
export const quoted = (text: string): string =>
  `'${text.replace(/[^ -~]|['\\]/g, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`)}'`

export const unionOf = (types: string[]): string => [...new Set(types)].join(' | ') || 'never'

/** The named types of one file. One that several versions of an ABI share is declared once. */
export class Declarations {
  readonly texts: string[] = []
  private readonly taken: Set<string>
  private readonly byContent = new Map<string, string>()

  constructor(reserved: string[]) {
    this.taken = new Set(reserved)
  }

  /** A new identifier, made of the letters and digits of the title. */
  reserve(title: string): string {
    const words = title.slice(0, LONGEST_IDENTIFIER).match(/[a-z\d]+/gi) ?? []
    const stem = words
      .map((word) => word.charAt(0).toUpperCase() + word.slice(1))
      .join('')
      .replace(/^(?![A-Z])/, '_')
    const identifier = this.taken.has(stem) ? `${stem}_${this.freeNumber(stem)}` : stem
    this.taken.add(identifier)
    return identifier
  }

  declare(title: string, body: string, reserved?: string): string {
    const content = `${title}\n${body}`
    const known = reserved ? undefined : this.byContent.get(content)
    if (known) return known
    const identifier = reserved ?? this.reserve(title)
    this.byContent.set(content, identifier)
    this.texts.push(`export type ${identifier} = ${body}`)
    return identifier
  }

  private freeNumber(stem: string): number {
    let number = 2
    while (this.taken.has(`${stem}_${number}`)) number++
    return number
  }
}

/** The TypeScript types of the JSON that the decoder makes with one version of an ABI. */
export class DataTypes {
  private readonly written = new Map<string, string>()
  /** The types that are being written. One that turns out to contain itself gets its identifier early. */
  private readonly open = new Map<string, string | undefined>()
  private charactersLeft = MOST_CHARACTERS

  constructor(
    private readonly contract: string,
    private readonly types: AbiTypes,
    private readonly declarations: Declarations,
  ) {}

  isStruct(name: string): boolean {
    return this.types.get(name).kind === 'struct'
  }

  of(name: string): string {
    let [inner, orNull] = [name, '']
    for (let wrappings = 0; wrappings < DEEPEST && this.charactersLeft > 0; wrappings++) {
      const type = this.types.get(inner)
      this.charactersLeft -= inner.length + 1
      if (type.kind === 'builtin') return builtin(type.name) + orNull
      if (type.kind === 'invalid') return `never${orNull}`
      if (type.kind !== 'optional' && type.kind !== 'extension') return this.compound(inner, type as Compound) + orNull
      if (type.kind === 'optional') orNull = ' | null'
      inner = type.of
    }
    return 'unknown'
  }

  private compound(spelling: string, type: Compound): string {
    const name = 'name' in type ? type.name : spelling
    const title = `${this.contract} ${name}`
    const known = this.written.get(name)
    if (known) return known
    if (this.open.has(name)) {
      const identifier = this.open.get(name) ?? this.declarations.reserve(title)
      this.open.set(name, identifier)
      return identifier
    }
    if (this.open.size === DEEPEST) return 'unknown'
    this.open.set(name, undefined)
    const body = this.body(type)
    const early = this.open.get(name)
    this.open.delete(name)
    const text = early || 'name' in type ? this.declarations.declare(title, body, early) : body
    this.written.set(name, text)
    return text
  }

  private body(type: Compound): string {
    if (type.kind === 'struct') return this.struct(type.fields)
    if (type.kind === 'variant') return unionOf(type.cases.map((one) => `[${quoted(storable(one))}, ${this.of(one)}]`))
    const item = this.of(type.of)
    return item.includes('|') ? `(${item})[]` : `${item}[]`
  }

  private struct(members: Member[]): string {
    const fields = new Map<string, { types: string[]; mayBeAbsent: boolean }>()
    for (const member of members) {
      this.charactersLeft -= member.name.length
      const [name, type] = [storable(member.name), this.of(member.type)]
      const mayBeAbsent = this.types.get(member.type).kind === 'extension'
      // Of the fields with one name, jsonb keeps the last that is there.
      const earlier = mayBeAbsent ? fields.get(name) : undefined
      if (earlier) earlier.types.push(type)
      else fields.set(name, { types: [type], mayBeAbsent })
    }
    const lines = [...fields].map(
      ([name, { types, mayBeAbsent }]) =>
        `  ${/^[a-z_]\w*$/i.test(name) ? name : quoted(name)}${mayBeAbsent ? '?' : ''}: ${unionOf(types)}\n`,
    )
    return lines.length > 0 ? `{\n${lines.join('')}}` : 'Record<never, never>'
  }
}

function builtin(name: Builtin): string {
  if (name === 'bool') return 'boolean'
  if (name === 'float32' || name === 'float64') return `number | 'NaN' | 'Infinity' | '-Infinity'`
  return /^(var)?u?int(8|16|32)$/.test(name) ? 'number' : 'string'
}
