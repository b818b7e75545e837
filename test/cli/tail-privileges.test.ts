import { expect, test } from 'vitest'
import { startCli } from '../support/cli.js'
import { hostedDatabase } from '../support/postgres/roles.js'
import { devRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

test('tail names the GRANT that it lacks, and goes on once that is run', async (context) => {
  const { addRole } = await hostedDatabase(context)
  const [rig, { role }] = [await devRig(context), await addRole()]
  await rig.index({ to: 20 })
  await rig.query(`GRANT USAGE ON SCHEMA internal TO ${role}; GRANT SELECT ON ALL TABLES IN SCHEMA internal TO ${role};
    GRANT SELECT ON chains, whitelists, mappings TO ${role}`)
  const env = { PG_DATABASE_URL: Object.assign(new URL(rig.url), { username: role, password: 'secret' }).href }
  const tail = startCli(['tail', '--from', '2'], { env, cleanUp: context.onTestFinished })
  await until(() => tail.output().includes('permission denied'))
  expect(tail.output()).toMatch(/tried again: .*GRANT SELECT/)
  await rig.query(/GRANT [^)]*/.exec(tail.output())[0])
  await until(() => tail.output().includes('::transfer'))
})
