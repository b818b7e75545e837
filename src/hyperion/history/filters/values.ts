// The forms of a filter's value: `a,b` is any of them, `a b` all of them, `!a` not that, and `a-b` a range.

import { allOf, anyOf, type Where } from '../where.js'

/** What a filter's key stands for. No condition of it may be null in SQL, since its negation would be null too. */
export interface Field {
  /** That it has one of the values. Throws a Refusal at one that it cannot have. */
  isOneOf(values: string[]): Where
  /** Undefined if the text is no range. */
  inRange?(text: string): Where | undefined
  /** Whether it can be any text, so that a comma, a space or a hyphen may also stand for itself. */
  isText?: boolean
  /** Whether a space is part of one value, as it is of a time. */
  keepsSpaces?: boolean
}

const isNegated = (phrase: string): boolean => /^!./s.test(phrase)

/** The condition that a field matches a value: any of the items that are not negated, and none of the others. */
export function matching(field: Field, value: string): Where {
  const items = value.split(',').flatMap((item) => (item.trim() ? [item.trim().split(/\s+(?=!\S)/)] : []))
  const excluded = items.filter((item) => item.every(isNegated))
  const wanted = items.filter((item) => !excluded.includes(item))
  const isWholeText = items.length === 0 || (field.isText && excluded.length === 0)
  const plain = wanted.filter((item) => item.length === 1).flat()
  const whole = isWholeText ? [value] : []
  const alternatives = [
    ...(plain.length + whole.length > 0 ? [anyPhrase(field, plain, whole)] : []),
    ...wanted
      .filter((item) => item.length > 1)
      .map(([first = '', ...negated]) => allOf([anyPhrase(field, [first]), noPhrase(field, negated)])),
  ]
  return allOf([
    ...(alternatives.length > 0 ? [anyOf(alternatives)] : []),
    ...(excluded.length > 0 ? [noPhrase(field, excluded.flat())] : []),
  ])
}

function noPhrase(field: Field, negated: string[]): Where {
  const phrases = negated.map((phrase) => phrase.slice(1).trim())
  return { _not: anyPhrase(field, phrases) }
}

/** Single values are kept in one list, which an index looks up at once. */
function anyPhrase(field: Field, phrases: string[], texts: string[] = []): Where {
  const values = new Set(texts)
  const compounds = phrases.flatMap((phrase) => {
    const words = field.keepsSpaces ? [phrase] : phrase.split(/\s+/)
    const compound = words.length > 1 ? allOf(words.map((word) => anyPhrase(field, [word]))) : field.inRange?.(phrase)
    if (!compound || field.isText) values.add(phrase)
    return compound ? [compound] : []
  })
  return anyOf([...(values.size > 0 ? [field.isOneOf([...values])] : []), ...compounds])
}

/** The two ends of a range, each of which fits the pattern. */
export function endsOf(text: string, pattern: string): [string, string] | undefined {
  const [, first, last] = new RegExp(`^(${pattern})-(${pattern})$`, 'i').exec(text) ?? []
  return first && last ? [first, last] : undefined
}
