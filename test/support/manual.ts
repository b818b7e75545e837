import { readdirSync, readFileSync } from 'node:fs'

export const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync('docs', { recursive: true })
    .filter((file) => file.endsWith('.md'))
    .map((file) => `docs/${file}`),
]

/** The fenced blocks of a text in one language, which may be a pattern. */
export const blocksOf = (text, language) =>
  [...text.matchAll(new RegExp(`\`\`\`(?:${language})\n(.*?)\`\`\``, 'gs'))].map((match) => match[1])

export const examples = (language, pages = PAGES) =>
  pages.flatMap((page) => blocksOf(readFileSync(page, 'utf8'), language))
