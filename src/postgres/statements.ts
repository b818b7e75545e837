const COMMENT = /--.*|\/\*[\s\S]*?\*\//
const QUOTED = /\bE'(?:[^'\\]|\\[\s\S]|'')*'|'[^']*'|"[^"]*"|(\$(?:[a-z_]\w*)?\$)[\s\S]*?\1/
const STRUCTURE = /\b(?:BEGIN\s+ATOMIC|CASE|END)\b|[;()]/
const TOKENS = new RegExp([COMMENT, QUOTED, STRUCTURE].map(({ source }) => source).join('|'), 'gi')

/** Cuts a script into its statements, each with the comments before it. */
export function splitStatements(script: string): string[] {
  const statements: string[] = []
  let [start, depth] = [0, 0]
  for (const { 0: token, index } of script.matchAll(TOKENS)) {
    if (/^(BEGIN|CASE|\()/i.test(token)) depth++
    else if (/^(END|\))/i.test(token)) depth--
    else if (token === ';' && depth === 0) {
      statements.push(script.slice(start, index))
      start = index + 1
    }
  }
  return [...statements, script.slice(start)].map((text) => text.trim()).filter(Boolean)
}
