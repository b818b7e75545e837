import { expect, test } from 'vitest'
import { registerChain } from '../../src/store/catalog/chains.js'
import { reportProcess } from '../../src/store/status/processes.js'
import { startApiOn } from '../support/in-process.js'
import { testDatabase } from '../support/postgres/databases.js'

test('the console is given the problems while a lock holds up the rest of its status', async () => {
  const { url, database } = await testDatabase()
  await registerChain(database, { name: 'l1', id: '', rpcEndpoint: '', partitionSize: 10 })
  const { origin } = await startApiOn(url)
  const record = { chain: 'l1', host: 'here', roles: ['indexer'], irreversible_only: false, consumers: [] }
  const problem = { task: 'following the head', severity: 'Error', cause: 'a lock', since: new Date(), advice: 'wait' }
  const blocker = await database.pool.connect()
  try {
    await blocker.query('BEGIN; LOCK public.table_deltas')
    await reportProcess(database, record, [problem])
    expect(await (await fetch(`${origin}/console/status`)).json()).toMatchObject({
      errors: [{ message: 'the tables do not answer in time' }],
      problems: [{ task: 'following the head', cause: 'a lock' }],
    })
  } finally {
    blocker.release(true)
  }
})
