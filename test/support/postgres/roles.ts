import { randomBytes } from 'node:crypto'
import { administerAll, createDatabase } from './databases.js'

/** An empty database as a host gives it, whose owner is no superuser. `query` runs as the administrator. */
export async function hostedDatabase({ onTestFinished }) {
  const created = await createDatabase({ migrated: false })
  const name = new URL(created.url).pathname.slice(1)
  const roles = []
  onTestFinished(async () => {
    await created.drop()
    await administerAll(`DROP ROLE IF EXISTS ${roles}`)
  })
  const addRole = async () => {
    const role = `role_${randomBytes(6).toString('hex')}`
    await created.query(`CREATE ROLE ${role} LOGIN PASSWORD 'secret'`)
    roles.push(role)
    return { role, url: Object.assign(new URL(created.url), { username: role, password: 'secret' }).href }
  }
  const { role: owner, url } = await addRole()
  await administerAll(`ALTER DATABASE ${name} OWNER TO ${owner}`)
  return { name, owner, url, addRole, query: created.query, adminUrl: created.url, admin: created.database }
}
