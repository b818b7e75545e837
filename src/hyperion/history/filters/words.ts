import { allOf, type Where } from '../where.js'

/**
 * Digits, and the letters of the scripts that put spaces between words. The class is written out, like the letter cases
 * below, because Postgres's own depend on the locale of the database.
 */
const LETTER = '0-9A-Za-z\u00c0-\u00d6\u00d8-\u00f6\u00f8-\u024f\u0370-\u06ff'
const IS_LETTER = new RegExp(`[${LETTER}]`)

/** That a text has any of some words, or all of them, and none that is negated. `has` tests a regular expression. */
export function hasWords(value: string, needsAll: boolean, has: (pattern: string) => Where): Where {
  const given = value.split(/[\s,]+/).filter(Boolean)
  const excluded = given.filter((word) => /^![^!]/.test(word))
  const wanted = given.length > 0 ? given.filter((word) => !excluded.includes(word)) : [value]
  const hasAny = (words: string[]): Where => has(words.map(patternOf).join('|'))
  const groups = needsAll ? wanted.map((word) => [word]) : [wanted].filter(({ length }) => length > 0)
  return allOf([
    ...groups.map(hasAny),
    ...(excluded.length > 0 ? [{ _not: hasAny(excluded.map((word) => word.slice(1))) }] : []),
  ])
}

/** In any letter case, and not as part of a longer word. The punctuation around a word does not count. */
function patternOf(written: string): string {
  const characters = [...(/[^\p{P}](.*[^\p{P}])?/su.exec(written)?.[0] ?? written)]
  const [start, end] = [characters[0], characters.at(-1)].map((one) => IS_LETTER.test(one ?? ''))
  return `${start ? `(^|[^${LETTER}])` : ''}${characters.map(inAnyCase).join('')}${end ? `($|[^${LETTER}])` : ''}`
}

function inAnyCase(character: string): string {
  const cases = new Set([character, character.toLowerCase(), character.toUpperCase()])
  if (cases.size > 1) return `[${[...cases].filter((one) => [...one].length === 1).join('')}]`
  return character.replace(/[!-/:-@[-`{-~]/, '\\$&')
}
