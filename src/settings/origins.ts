import { list, type Parser } from './setting.js'

const ORIGIN = /^[a-z][a-z\d+.-]*:\/\/((\*\.)?[\w-]+(\.[\w-]+)*|\[[\da-f:]+\])(:\d{1,5})?$/

/** Spelt as a browser sends it: in lower case, with no slash at its end and no default port. */
const origin: Parser<string> = (value) => {
  const spelt = value.toLowerCase().replace(/\/$/, '')
  if (spelt !== '*' && !ORIGIN.test(spelt))
    throw new Error('* or a list of origins with their schemes, such as https://*.example.com, http://localhost:3000')
  return spelt.replace(/^(http:.*):80$|^(https:.*):443$/, '$1$2')
}

/** Hasura's syntax for the sites whose pages may use the API. */
export const origins: Parser<string[]> = list(origin)
