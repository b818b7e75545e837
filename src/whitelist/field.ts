import { isName } from '../antelope/name.js'
import { UsageError } from '../runtime/errors.js'
import { nearest } from '../runtime/suggestions.js'

export type Path = (string | number)[]

/** A value of a YAML document that knows where it stands. Every scalar is text, so that `555` and `no` stay names. */
export class Field {
  constructor(
    readonly value: unknown,
    private readonly locate: (path: Path) => string,
    private readonly path: Path = [],
  ) {}

  /** The file and line. */
  get place(): string {
    return this.locate(this.path)
  }

  get isAbsent(): boolean {
    return this.value === undefined || this.value === null || this.value === ''
  }

  get isMap(): boolean {
    return typeof this.value === 'object' && this.value !== null && !Array.isArray(this.value)
  }

  private get label(): string {
    return String(this.path.findLast((step) => typeof step === 'string') ?? 'the document')
  }

  fail(problem: string): never {
    throw new UsageError(`${this.place}: ${problem}`)
  }

  /** Undefined if it is absent, or written as `~` or `null`. For values that are never names. */
  optional(): Field | undefined {
    return this.isAbsent || this.value === '~' || this.value === 'null' ? undefined : this
  }

  keys<Key extends string>(...known: Key[]): Record<Key, Field> {
    if (!this.isMap) this.fail(`${this.label} must have keys such as ${known.slice(0, 2).join(' and ')}`)
    const map = this.value as Record<string, unknown>
    const child = (key: string): Field => new Field(map[key], this.locate, [...this.path, key])
    for (const key of Object.keys(map).filter((key) => !known.includes(key as Key))) {
      const meant = nearest(key, known)
      const advice = meant ? `did you mean ${meant}?` : `the keys here are ${known.join(', ')}`
      child(key).fail(`unknown key ${JSON.stringify(key)}: ${advice}`)
    }
    return Object.fromEntries(known.map((key) => [key, child(key)])) as Record<Key, Field>
  }

  /** One value stands for a list of one. */
  list(): Field[] {
    if (this.isAbsent || this.value === '~') return []
    return Array.isArray(this.value)
      ? this.value.map((item, index) => new Field(item, this.locate, [...this.path, index]))
      : [this]
  }

  text(): string {
    if (this.isAbsent) this.fail(`${this.label} is missing: add it`)
    if (typeof this.value !== 'string' || this.value.includes('\0')) this.fail(`${this.label} must be plain text`)
    return this.value.trim()
  }

  matching(pattern: RegExp, phrase: string): string {
    return pattern.test(this.text())
      ? this.text()
      : this.fail(`${this.label} must be ${phrase}, not ${JSON.stringify(this.value)}`)
  }

  name(): string {
    const text = this.text()
    return isName(text)
      ? text
      : this.fail(
          `${JSON.stringify(text)} in ${this.label} is not a valid name: ` +
            'use up to 12 of a-z, 1-5 and dots, with no dot at the end',
        )
  }

  nameOrStar(): string {
    return this.text() === '*' ? '*' : this.name()
  }

  chain(): string {
    return this.matching(/^[\w-]{1,32}$/, 'a CHAIN_NAME of at most 32 letters, digits, _ or -')
  }

  block(): number {
    const block = Number(this.matching(/^\d+(_\d+)*$/, 'a block number in plain digits').replaceAll('_', ''))
    return block < 2 ** 31 - 1 ? block : this.fail(`${this.label} must be under ${2 ** 31 - 1}`)
  }
}
