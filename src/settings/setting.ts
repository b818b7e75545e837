/** Turns a setting's text into its value, or throws a phrase that says what it must be. */
export type Parser<Value> = (text: string) => Value

export interface Setting<Value> {
  about: string
  parse: Parser<Value>
  default?: string
  /** Older names. */
  aliases?: string[]
  /** How to show a value that may hold a secret. */
  hide?: (text: string) => string
}

export type ValuesOf<Group> = {
  [Name in keyof Group]: Group[Name] extends Setting<infer Value>
    ? Group[Name] extends { default: string }
      ? Value
      : Value | undefined
    : never
}

export const secret = (): string => '***'

export const text: Parser<string> = (value) => value

export const flag: Parser<boolean> = (value) => {
  if (!/^(true|t|1|yes|y|on|false|f|0|no|n|off)$/i.test(value)) throw new Error('true or false')
  return /^(t|1|y|on)/i.test(value)
}

export const integer =
  (least = 0, most = 2 ** 31 - 2): Parser<number> =>
  (value) => {
    const number = /^\+?\d+(_\d+)*$/.test(value) ? Number(value.replaceAll('_', '')) : Number.NaN
    if (!(number >= least && number <= most))
      throw new Error(`a whole number from ${least} to ${most}, in plain digits`)
    return number
  }

export const matching =
  (pattern: RegExp, phrase: string): Parser<string> =>
  (value) => {
    if (!pattern.test(value)) throw new Error(phrase)
    return value
  }

export const oneOf =
  (...words: string[]): Parser<string> =>
  (value) => {
    if (!words.includes(value.toLowerCase())) throw new Error(`one of ${words.join(', ')}`)
    return value.toLowerCase()
  }

const OF_NODE = /^(ws|http)s?:\/\//i

export const url =
  (...schemes: string[]): Parser<string> =>
  (value) => {
    // A Postgres URL may leave its host to a parameter.
    const parsable = URL.canParse(value.replace('@/', '@localhost/')) && !/\s/.test(value)
    const isOfScheme = schemes.some((scheme) => value.toLowerCase().startsWith(`${scheme}://`))
    const wanted = `a URL that starts with ${schemes.map((scheme) => `${scheme}://`).join(' or ')}`
    if (!isOfScheme && OF_NODE.test(value) && OF_NODE.test(`${schemes[0]}://`)) {
      throw new Error(
        `${wanted}: SHIP_WS_URL takes the node's ws:// State History address and RPC_URL its http:// chain API, ` +
          'so they may be swapped',
      )
    }
    if (!parsable || !isOfScheme)
      throw new Error(`${wanted}, with any special characters of a password percent-encoded`)
    if (hasUnescapedPassword(value)) {
      throw new Error(
        'a URL whose user and password are percent-encoded: write @ as %40, # as %23, / as %2F, ? as %3F and % as %25',
      )
    }
    return value
  }

/** Parameters of a Postgres URL in whose value an @ is at home. */
const MAY_HOLD_AT = /^(user|password|options|application_name|host|ssl\w+)=/

/**
 * The first /, ? or # ends a URL's host. If it stands in the password, then a part of that password is taken for the
 * host, which is looked up and logged. The sign of it is an @ further on.
 */
function hasUnescapedPassword(value: string): boolean {
  const [, scheme = '', authority = '', rest = ''] = /^(\w+):\/\/([^/?#]*)(.*)$/.exec(value) ?? []
  if (/^postgres/i.test(scheme)) {
    const [path = '', ...parameters] = rest.split(/[?&]/)
    const isMisplaced = path.includes('@') || parameters.some((one) => one.includes('@') && !MAY_HOLD_AT.test(one))
    // The driver takes a lone % as it stands, but fails on what looks like an escape and encodes no text.
    return isMisplaced || rest.includes('#') || !(/%(?![0-9a-f]{2})/i.test(value) || decodes(authority))
  }
  // Providers have keys in the path, so an @ may follow what can only be a host.
  const isPlainHost = /^[\w-]+(\.[\w-]+)+$/.test(authority)
  return (rest.includes('@') && !isPlainHost) || !decodes(authority)
}

function decodes(text: string): boolean {
  try {
    decodeURIComponent(text)
    return true
  } catch {
    return false
  }
}

export const list =
  <Item>(item: Parser<Item>): Parser<Item[]> =>
  (value) =>
    value
      .split(',')
      .map((part) => part.trim())
      .filter(Boolean)
      .map(item)

/** Gives each word once, in the order of `words`. */
export const someOf =
  <Word extends string>(...words: Word[]): Parser<Word[]> =>
  (value) => {
    const given = list(text)(value.toLowerCase())
    if (!given.every((one) => words.some((word) => word === one)))
      throw new Error(`some of ${words.join(', ')}, comma-separated`)
    return words.filter((word) => given.includes(word))
  }
