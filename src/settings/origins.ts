import { list, type Parser } from './setting.js'

const ORIGIN = /^[a-z][a-z\d+.-]*:\/\/((\*\.)?[\w-]+(\.[\w-]+)*|\[[\da-f:]+\])(:\d{1,5})?$/

/** Written as a browser sends it: in lower case, with no slash at its end and no default port. */
const origin: Parser<string> = (value) => {
  const written = value.toLowerCase().replace(/\/$/, '')
  if (written !== '*' && !ORIGIN.test(written))
    throw new Error('* or a list of origins with their schemes, such as https://*.example.com, http://localhost:3000')
  return written.replace(/^(http:.*):80$|^(https:.*):443$/, '$1$2')
}

/** Hasura's syntax for the sites whose pages may use the API. */
export const origins: Parser<string[]> = list(origin)
