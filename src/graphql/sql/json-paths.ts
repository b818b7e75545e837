import { Refusal } from '../../runtime/refusal.js'
import type { Arguments } from '../arguments.js'

/** The operand of `_at`. */
export interface AtPath {
  path: string[]
  _in?: string[] | null
  text?: Arguments | null
  number?: Arguments | null
  sum?: Arguments | null
}

const JSON_LITERAL = /^(true|false|null|-?(0|[1-9]\d{0,99})(\.\d{1,100})?)$/
/** No double is longer, and a numeric holds far more. */
const LONGEST_NUMBER = 400

/** An optional $, then steps such as name, .name, [0] and ["any"]. */
export function readPath(path: string): (string | number)[] {
  const steps: (string | number)[] = []
  const step =
    /\.?(?:([\p{L}_][\p{L}\d_-]*)|\[(?:(\d+)|("(?:[^"\\\p{Cc}]|\\["\\/bfnrt]|\\u[\da-fA-F]{4})*")|'([^']*)')\])/uy
  for (step.lastIndex = Number(path.startsWith('$')); step.lastIndex < path.length; ) {
    const [, name, index, quoted, singleQuoted] = step.exec(path) ?? []
    const key = quoted ? JSON.parse(quoted) : index ? Math.min(Number(index), 2 ** 31 - 1) : (name ?? singleQuoted)
    if (key === undefined)
      throw new Refusal(
        'validation-failed',
        `${JSON.stringify(path)} is not a JSON path such as $.a.b[0] or ["any key"]`,
      )
    steps.push(key)
  }
  return steps
}

/** As Postgres's jsonpath, which goes on into each item of a list that it meets. It quotes texts as JSON does. */
const jsonpathOf = (path: string): string =>
  `$${readPath(path)
    .map((step) => (typeof step === 'number' ? `[${step}]` : `.${JSON.stringify(step)}`))
    .join('')}[*]`

/** Jsonpaths, of which one finds something exactly where `_in` holds. The GIN index can look them up. */
export const jsonpathsOfValues = ({ path: paths, _in }: AtPath): string[] =>
  paths.map(jsonpathOf).flatMap((path) =>
    [...new Set(_in)].map((text) => {
      const spellings = [JSON.stringify(text), ...(JSON_LITERAL.test(text) ? [text] : [])]
      return `${path} ? (${spellings.map((one) => `@ == ${one}`).join(' || ')})`
    }),
  )

export const jsonpathsOfScalars = ({ path: paths }: AtPath): string[] =>
  paths.map((path) => `${jsonpathOf(path)} ? (@.type() != "object" && @.type() != "array" && @.type() != "null")`)

/** The SQL of the number that a text spells, or of an asset's amount. Null for any other text. */
export const numberIn = (text: string): string =>
  `CASE WHEN length(${text}) <= ${LONGEST_NUMBER}
    THEN substring(${text} FROM '^(-?[0-9]+(?:[.][0-9]+)?)(?: [A-Z]+)?$')::numeric END`
