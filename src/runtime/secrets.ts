import { unescape as percentDecoded } from 'node:querystring'

const URLS = /\b([a-z][a-z\d+.-]{1,20}:\/\/)(?:[^\s"'<>]*@)?([^\s"'<>/?#]*)[^\s"'<>]*/gi
const PASSWORD_NAME = /SECRET|PASSWORD/i
const KEY_NAME = /TOKEN|KEY/i
/** Anything shorter would blank out parts of ordinary words. */
const SHORTEST_PASSWORD = 4
const SHORTEST_KEY = 12

/** The values among settings or environment variables that must not be shown, longest first. */
export function secretsIn(values: Record<string, unknown>): string[] {
  const secrets = Object.entries(values).flatMap(([name, value]) =>
    [value].flat().flatMap((one) => {
      if (typeof one !== 'string') return []
      if (PASSWORD_NAME.test(name) && one.length >= SHORTEST_PASSWORD) return [one]
      if (KEY_NAME.test(name) && one.length >= SHORTEST_KEY) return [one]
      return URL.canParse(one) ? secretsOfUrl(new URL(one)) : []
    }),
  )
  return [...new Set(secrets)].sort((a, b) => b.length - a.length)
}

/** Text from elsewhere, such as a plugin's error, with the secrets blanked out and each URL cut down to its origin. */
export function withoutSecrets(text: string, secrets: string[]): string {
  return secrets.reduce((rest, secret) => rest.replaceAll(secret, '***'), text.replace(URLS, '$1$2'))
}

/** Providers put keys in the user, the path and the query. Postgres has plain names there. */
function secretsOfUrl({ protocol, host, username, password, pathname, searchParams }: URL): string[] {
  if (!host) return []
  const isPostgres = protocol.startsWith('postgres')
  const passwords = [
    isPostgres ? password : password || username,
    ...[...searchParams].filter(([name]) => PASSWORD_NAME.test(name)).map(([, value]) => value),
  ]
  const keys = isPostgres ? [] : [...pathname.split('/'), ...searchParams.values()]
  return [
    ...passwords.filter(({ length }) => length >= SHORTEST_PASSWORD),
    ...keys.filter(({ length }) => length >= SHORTEST_KEY),
  ].flatMap((secret) => [secret, percentDecoded(secret)])
}
