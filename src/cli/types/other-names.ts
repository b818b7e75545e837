import { quoted, unionOf } from './data-types.js'

const LETTERS = [...'.12345abcdefghijklmnopqrstuvwxyz']
/** Each stands for 32 members of a union, of which TypeScript allows 100,000. */
const MOST_PREFIXES = 1500

/**
 * Declares the type OtherContract: every account name but these. With `string` in its place, a check of `contract`
 * would not rule that case out, and `data` would stay unknown. TypeScript has no negation, so a name is described by
 * the first letter at which it parts from all of these.
 */
export function declareOtherContract(names: string[]): string {
  const next = new Map<string, Set<string>>([['', new Set()]])
  for (const name of names) {
    for (let length = 0; length <= name.length; length++) {
      const letters = next.get(name.slice(0, length)) ?? new Set()
      next.set(name.slice(0, length), length < name.length ? letters.add(name.charAt(length)) : letters)
    }
  }
  if (names.length === 0 || next.size > MOST_PREFIXES) return 'type OtherContract = string'
  const cases = [...next].map(([prefix, letters]) => {
    const parting = `Parting<${quoted(prefix)}, ${unionOf([...letters].map(quoted))}>`
    return `\n  | ${names.includes(prefix) ? parting : `${quoted(prefix)} | ${parting}`}`
  })
  return [
    `type Letter = ${unionOf(LETTERS.map(quoted))}`,
    `type Parting<Prefix extends string, Next> = \`\${Prefix}\${Exclude<Letter, Next>}\${string}\``,
    `/** Any account but those that the whitelist names. */\ntype OtherContract =${cases.join('')}`,
  ].join('\n')
}
