import pg from 'pg'

const SCHEMAS = 'public, internal, partitions'
const WRITES = /\b(INSERT|UPDATE|DELETE|COPY|TRUNCATE|LOCK|FOR KEY SHARE)\b/i

/** A name as it must be typed in a statement that the operator is asked to run. */
export const sqlName = (name: string): string =>
  /^[a-z_][a-z0-9_]*$/.test(name) && !/^(user|group|all|table|default|public|order|select)$/.test(name)
    ? name
    : pg.escapeIdentifier(name)

/** The GRANT that mends a "permission denied". Postgres names the object only in its message, and not its schema. */
export function privilegeAdvice(
  message: string,
  statement: string,
  { user = '', database = '' }: { user?: string; database?: string },
): string {
  const role = sqlName(user)
  const run = (grant: string): string => `have an administrator run: GRANT ${grant} TO ${role}`
  const [, kind, name = ''] = /^permission denied (?:for|to set) (\w+) "?(.*?)"?$/.exec(message) ?? []
  if (kind === 'database') return run(`${statement ? 'CREATE' : 'CONNECT'} ON DATABASE ${sqlName(database)}`)
  if (kind === 'schema')
    return run(
      `USAGE${/\b(CREATE|ALTER)\b/i.test(statement) ? ', CREATE' : ''} ON SCHEMA ${name.replace(/.*\W.*/, sqlName)}`,
    )
  if (kind === 'tablespace') return run(`CREATE ON TABLESPACE ${sqlName(name)}`)
  if (kind === 'parameter') return run(`SET ON PARAMETER ${name}`)
  if (kind === 'sequence') return run(`USAGE ON ALL SEQUENCES IN SCHEMA ${SCHEMAS}`)
  if (kind === 'language') return run(`USAGE ON LANGUAGE ${sqlName(name)}`)
  if (kind === 'function')
    return run(`EXECUTE ON ${name.startsWith('pg_') ? `FUNCTION ${name}` : 'ALL FUNCTIONS IN SCHEMA internal'}`)
  if (/temporary tables/.test(message)) return run(`TEMPORARY ON DATABASE ${sqlName(database)}`)
  if (/^must be owner/.test(message)) return `connect as the role that owns it, or ${run('<that role>')}`
  if (/row-level security/.test(message)) return `add a policy for ${role}, or connect as the table's owner`
  if (/terminate|cancel/.test(message)) return run('pg_signal_backend')
  return run(`SELECT${WRITES.test(statement) ? ', INSERT, UPDATE, DELETE' : ''} ON ALL TABLES IN SCHEMA ${SCHEMAS}`)
}

const UNCHECKED = 'To encrypt without checking who answers, as psql does for sslmode=require, use sslmode=no-verify'

/** The parameter of the URL that mends a failure of TLS. The driver checks certificates where psql does not. */
export function tlsAdvice({ code = '', message }: Error & { code?: string }): string | undefined {
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID')
    return (
      'connect by a name that the certificate has. To check only who signed it, ' +
      'put uselibpqcompat=true&sslmode=verify-ca&sslrootcert=FILE in the URL'
    )
  if (code === 'CERT_HAS_EXPIRED') return `renew the server's certificate. ${UNCHECKED}`
  if (/SELF_SIGNED|^UNABLE_TO_(VERIFY|GET_ISSUER)|^CERT_|^INVALID_CA/.test(code))
    return `add sslrootcert=FILE to the URL, with the certificate of the server's authority. ${UNCHECKED}`
  if (/does not support SSL/.test(message))
    return 'turn TLS on in the server, or put sslmode=disable in the URL to connect without encryption'
  if (/no encryption$|SSL (connection is )?required/i.test(message))
    return 'if the server takes only encrypted connections, put sslmode=verify-full in the URL'
  return undefined
}
