// An API process whose buffers are counted.
//
// pg_stat_statements keeps its figures by role, so the process gets a role of its own, which sets it apart from the
// indexer and from this benchmark. What it runs unasked, such as its progress report, it runs first at its start. Those
// statements are noted then, and never counted. Postgres adds the buffers of planning to those of execution if
// `track_planning` is on, so planning is the difference between a meter with that setting and one without.
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { createClient } from 'graphql-ws'
import WebSocket from 'ws'

const PATIENCE_MS = 300_000
const API_SETTINGS = {
  CACHE_MB: '0',
  // A new connection reads the catalogue for every partition, so there are as few as may be.
  API_CONNECTIONS: '2',
  STATEMENT_TIMEOUT_MS: '120000',
}
const BUFFERS = 'shared_blks_hit + shared_blks_read + local_blks_hit + local_blks_read + temp_blks_read'

export async function until(what, holds) {
  for (const deadline = Date.now() + PATIENCE_MS; !(await holds()); await sleep(20))
    if (Date.now() > deadline) throw new Error(`waited in vain for ${what}`)
}

export class Meter {
  #role = `growth_${randomBytes(6).toString('hex')}`
  #unasked = []

  /** `sql` runs a statement in the database, as a superuser. */
  constructor(sql, tracksPlanning) {
    this.sql = sql
    this.tracksPlanning = tracksPlanning
  }

  async start(rig, setup) {
    const password = randomBytes(12).toString('hex')
    await this.sql(`CREATE ROLE ${this.#role} LOGIN PASSWORD '${password}' IN ROLE CURRENT_USER;
      ALTER ROLE ${this.#role} SET pg_stat_statements.track_planning = ${this.tracksPlanning}`)
    const url = Object.assign(new URL(setup.url), { username: this.#role, password }).href
    this.api = rig.shipgraph(['start', '--only', 'api'], { ...setup, url, node: {}, env: API_SETTINGS })
    const origin = await Promise.race([this.api.origin, this.api.exited.then(() => undefined)])
    if (!origin) throw new Error('the API ended without listening')
    this.origin = origin
    this.socket = createClient({ url: `${origin.replace('http', 'ws')}/v1/graphql`, webSocketImpl: WebSocket })
    this.tip = this.subscribe('subscription { sync_status { last_block } }')
    await until('the API to answer', () => this.tip.results.length > 0)
    await until(
      'the typed fields',
      async () => (await this.post('{ __type(name: "actions_mining_game__mine") { name } }')).data.__type,
    )
    await this.settle()
    this.#unasked = (await this.#statements(false)).map(({ queryid }) => queryid)
  }

  async close() {
    await this.socket?.dispose()
    this.api?.child.kill()
    await this.api?.exited
    await this.sql(`DROP ROLE IF EXISTS ${this.#role}`)
  }

  async post(query, variables) {
    const body = JSON.stringify({ query, variables })
    return (await fetch(`${this.origin}/v1/graphql`, { method: 'POST', body })).json()
  }

  /** Collects a subscription's results as they come. */
  subscribe(query) {
    const results = []
    const error = (errors) =>
      results.push({ errors: Array.isArray(errors) ? errors : [{ message: 'the socket closed' }] })
    return {
      results,
      stop: this.socket.subscribe({ query }, { next: (one) => results.push(one), error, complete() {} }),
    }
  }

  /** Waits until the API has heard of the block, and has done all that follows from it. */
  async reach(block) {
    await until(`block ${block}`, () => this.tip.results.at(-1).data?.sync_status[0].last_block >= block)
    await this.settle()
  }

  /** Waits until two looks in a row find the API's connections idle, with no statement in between. */
  async settle() {
    let before
    await until('the API to fall idle', async () => {
      // Its answer shows that the process has had its turn since the last look.
      await this.post('{ __typename }')
      const [{ busy, last }] = await this.sql(`
        SELECT bool_or(state <> 'idle') AS busy, max(state_change)::text AS last FROM pg_stat_activity
        WHERE usename = '${this.#role}' AND application_name = 'shipgraph reader'`)
      const isIdle = !busy && last === before
      before = last
      return isIdle
    })
  }

  /** The buffers that the API reads during `work`, and its dearest statements. */
  async count(work) {
    await this.settle()
    await this.sql(`SELECT pg_stat_statements_reset(to_regrole('${this.#role}')::oid, 0, 0)`)
    const before = await this.#losses()
    const result = await work()
    await this.settle()
    const statements = await this.#statements(true)
    const isWhole = before === (await this.#losses())
    const buffers = statements.reduce((sum, one) => sum + one.buffers, 0)
    return { result, buffers, isWhole, statements: statements.slice(0, 4) }
  }

  /** This changes when pg_stat_statements is full and drops figures, or when somebody resets them all. */
  async #losses() {
    return (await this.sql('SELECT info::text FROM pg_stat_statements_info info'))[0].info
  }

  #statements(withText) {
    return this.sql(
      `SELECT queryid, calls, query, (${BUFFERS})::float8 AS buffers FROM pg_stat_statements(${withText})
       WHERE userid = to_regrole('${this.#role}') AND queryid <> ALL ($1) ORDER BY buffers DESC`,
      [this.#unasked],
    )
  }
}
