/**
 * A node's URL as it may be shown. Providers put keys in the user, the path and the query, so only the origin stays.
 */
export function publicUrl(url: string): string {
  const { protocol, host } = new URL(url)
  return `${protocol}//${host}`
}

/** A database URL without its password and parameters. */
export function publicDatabaseUrl(url: string): string {
  // An @ after a ? may end a password that holds the ?, or be part of one that is given as a parameter.
  if (/[?#].*@/.test(url)) return url.replace(/\/\/.*/, '//***')
  return url.replace(/^([^/]*\/\/[^:/]*):.*@/, '$1:***@').replace(/\?.*/, '')
}

/** Text from the chain or a user, made safe for a terminal: control and direction characters are written out. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}
