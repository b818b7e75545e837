import { readFileSync } from 'node:fs'
import { parse } from 'yaml'

/** Like Compose, this works out the default of `${A:-default}` even where A is set. */
function interpolate(text, env) {
  const innermost = /\$\{(\w+)(?::([-?])([^{}]*))?\}/
  const fill = (_, name, kind, rest = '') => {
    if (kind === '?' && !env[name]) throw new Error(rest)
    return (env[name] || rest).replaceAll('$', '\0')
  }
  let result = text.replaceAll('$$', '\0')
  while (innermost.test(result)) result = result.replace(innermost, fill)
  return result.replaceAll('\0', '$')
}

/** A compose file, with the variables of `env` filled in. */
export function readCompose(path, env) {
  const document = JSON.stringify(parse(readFileSync(path, 'utf8'), { merge: true }))
  return JSON.parse(document, (_, value) => (typeof value === 'string' ? interpolate(value, env) : value))
}
