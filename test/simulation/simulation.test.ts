import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { seeded, token } from '../../src/devchain/traffic.js'
import { faultyProxy } from '../support/network.js'
import { DEV_CONTRACTS } from '../support/node/dev-model.js'
import { emptyPages, flawedShip, staleRpc } from '../support/node/flawed-node.js'
import { wholeStateIn } from '../support/node/late-node.js'
import { imitateShards } from '../support/postgres/shards.js'
import { devRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'
import { SimulatedPlugin } from './plugin.js'

const [FIRST, LAST = FIRST] = (process.env.SEEDS ?? '1-4').split('-').map(Number)
const STEPS = 30
const SETTLE_MS = 80_000
/** A part of the statement that renews a lease. */
const RENEWAL = 'set "renewed_at"'

const STATE = `SELECT tip, irreversible, stored, snapshots, unavailable, endpoints, ARRAY(SELECT g::text FROM block_gaps g) AS gaps, ARRAY(SELECT task FROM internal.leases) AS leases,
  ARRAY(SELECT l::text FROM internal.state_loads l) AS loads, ARRAY(SELECT history_ready FROM whitelists) AS ready,
  ARRAY(SELECT concat_ws(' ', contract, block_num, global_sequence, left(abi_hash, 6), read_at, disproved) FROM internal.abi_versions) AS abis,
  ARRAY(SELECT concat_ws(' ', state, wait_event, left(query, 60)) FROM pg_stat_activity WHERE datname = current_database() AND state <> 'idle') AS busy
  FROM internal.progress`

/** A dev chain, one or two processes that index it, and a proxy on every connection. The seed chooses all. */
class World {
  processes = []

  static async begin(context, seed) {
    const world = new World()
    const random = seeded(seed)
    const chance = (odds) => random() < odds
    const upTo = (most) => 1 + Math.floor(random() * most)
    const blocks = 2 + upTo(60)
    const [prunes, liveFirst, widens] = [chance(0.3), chance(0.4), chance(0.5)]
    const rig = await devRig(context, {
      blocks,
      chain: { seed, forkChance: 0.12, abiChangeChance: 0.08 },
      manifest: DEV_CONTRACTS.slice(0, widens ? 1 : 2),
    })
    if (seed % 4 === 0) await imitateShards(rig.database)
    const proxy = async (url) => {
      const started = await faultyProxy(url)
      context.onTestFinished(started.close)
      return started
    }
    // The primary may have begun its state log late. If an older log is joined to that, nothing warns of the block.
    const [isLate, goesStale] = [chance(0.4), chance(0.4)]
    const kind = chance(0.7) ? { joined: true } : { restored: chance(0.5) }
    const lateAt = isLate ? 2 + upTo(blocks + STEPS) : 0
    const late = isLate && (await flawedShip(context, rig.node.shipUrl, wholeStateIn(rig.chain, lateAt, kind)))
    const rpcNode = await staleRpc(context, rig.chain, chance(0.4) ? { answer: emptyPages(2 + upTo(5)) } : {})
    const [rpc, ...ships] = await Promise.all([rpcNode.url, late.url ?? rig.node.shipUrl, rig.node.shipUrl].map(proxy))
    // Not drawn by chance, so that each seed keeps its course.
    const omits = seed % 3 === 0
    const env = {
      OMIT: omits ? 'receipts,data-index,old-deltas' : '',
      SHIP_WS_URL: ships[0].url,
      SHIP_WS_URL_BACKUP: ships[1].url,
      RPC_URL: rpc.url,
      RPC_URL_BACKUP: goesStale ? rig.node.rpcUrl : '',
      SHIP_STALL_MS: '100',
      JANITOR_INTERVAL_MS: '1000',
      LEASE_TIMEOUT_MS: '3000',
      INDEX_FROM_BLOCK: String(chance(0.4) ? upTo(blocks) : 0),
      PARTITION_SIZE: prunes || omits ? '40' : '1000',
      MAX_RETAINED_BLOCKS: prunes ? '40' : '0',
      LIVE_FIRST: String(liveFirst),
      STATE_LOAD_OVER_BLOCKS: chance(0.5) ? '5' : '10000',
      TABLE_ROWS_PAGE_LIMIT: chance(0.5) ? '3' : '1000',
    }
    const readInOrder = !prunes || (!liveFirst && !widens && !isLate && env.INDEX_FROM_BLOCK === '0')
    Object.assign(world, {
      rig,
      chain: rig.chain,
      chance,
      upTo,
      proxy,
      rpc,
      rpcNode,
      goesStale,
      logsBeginAt: kind.joined ? 0 : lateAt,
      ships,
      env,
      readInOrder,
    })
    for (let count = chance(0.3) ? 2 : 1; count > 0; count--) world.processes.push(await world.startProcess())
    world.plugin = await new SimulatedPlugin(context, rig, seed).start()
    return world
  }

  async startProcess() {
    const postgres = await this.proxy(this.rig.url)
    return { postgres, ...this.rig.start({ ...this.env, PG_DATABASE_URL: postgres.url, PG_LISTEN_URL: this.rig.url }) }
  }

  /** A process whose proxy has closed can write no more, just as one that was killed. Another takes its place. */
  async replaceDead() {
    for (const [index, { postgres, stop }] of this.processes.entries()) {
      if (!postgres.isClosed) continue
      void stop()
      this.processes[index] = await this.startProcess()
    }
  }

  /** What helps to understand a failure. */
  async report() {
    const logs = this.processes.map(({ output }) => output().slice(-4000))
    console.log(this.env, await this.rig.query(STATE), ...logs, this.plugin.running.said(''))
  }

  look() {
    return this.chain.check(this.rig.database, { readInOrder: this.readInOrder })
  }

  async runWithFaults() {
    const { chance, upTo } = this
    for (let step = 0; step < STEPS; step++) {
      this.chain.produce()
      const ship = this.ships[Number(chance(0.3))]
      const { faults } = this.processes[upTo(this.processes.length) - 1].postgres
      if (chance(0.05)) ship.cutAll()
      if (chance(0.02)) ship.freeze()
      if (chance(0.03)) ship.faults.garble = true
      if (chance(0.03)) this.rpc.faults.cutAfter = upTo(10)
      if (this.goesStale && chance(0.08)) this.rpcNode.freeze()
      if (chance(0.03)) this.rpcNode.thaw()
      if (chance(0.015)) faults.silenceAfter = upTo(60)
      if (chance(0.05)) faults.loseCommit = true
      if (chance(0.05)) faults.cutAfter = upTo(20)
      if (chance(0.04)) faults.dieAfter = upTo(200)
      await Promise.all([this.replaceDead(), this.plugin.disturb(), step % 2 === 0 && this.look(), sleep(10)])
    }
  }

  /** Waits until the database has the head, and has said so truly. Faults that are still due strike meanwhile. */
  async settle() {
    const began = Date.now()
    for (let extendedAt = began; (await this.look()) !== this.chain.head.id; ) {
      const waitedMs = Date.now() - began
      if (waitedMs > SETTLE_MS) expect.fail(`it did not settle at ${this.chain.head.num}`)
      // A node that stays on a shorter branch looks like one that lags, and blocks become final, only as more are
      // made. They come ever more slowly, so that the chain does not outrun an indexer on a busy machine.
      if (Date.now() - extendedAt > 200 + waitedMs / 12) {
        this.chain.extend(1)
        extendedAt = Date.now()
      }
      await Promise.all([this.replaceDead(), sleep(60)])
    }
  }

  /**
   * Drops a block with a row that no other touches, so that only an undo removes it. The new branch is as long as
   * the old before anybody hears of it, so that only have_positions shows the fork.
   */
  async forkUnseen() {
    const { chain } = this
    for (const { postgres } of this.processes) postgres.heal()
    // A node cannot trace a fork under its oldest block, and all that is reversible is then undone.
    while (chain.head.num <= this.logsBeginAt + 1) chain.extend(1)
    chain.push(chain.transaction([token('create', 'eosio.token', 'eosio', '1.00 GONE')]))
    const first = chain.extend(1).head.num
    await this.settle()
    const depth = chain.head.num - Math.max(first - 2, chain.irreversible)
    for (const ship of this.ships) ship.cutAll()
    chain.fork(depth)
    const replaced = chain.head.num
    chain.extend(depth - 1)
    await this.settle()
    const undone = await this.rig.value('SELECT first_block FROM internal.forks ORDER BY id DESC LIMIT 1')
    expect(undone, 'the lowest block undone').toBeGreaterThanOrEqual(replaced)
  }

  /** What a paused writer finds when it wakes: another has its lease, and it has not been told. It must write nothing. */
  async takeOverUnnoticed() {
    const { query, value } = this.rig
    for (const { postgres } of this.processes) postgres.faults.holdBack = RENEWAL
    const refusals = () => this.processes.flatMap(({ said }) => said('the head: another process has taken')).length
    const before = refusals()
    await query(`SELECT pg_advisory_xact_lock(hashtext('shipgraph leases l1')); DELETE FROM internal.leases WHERE task = 'head';
      INSERT INTO internal.leases (chain, task, worker, timeout) VALUES ('l1', 'head', current_setting('application_name'), '1 hour')`)
    const tip = await value('SELECT last_block_id FROM sync_status')
    this.chain.extend(1)
    // No refusal comes if nobody held the lease just then.
    for (let looks = 0; looks < 100 && refusals() === before; looks++) await sleep(20)
    const tipAfter = await value('SELECT last_block_id FROM sync_status')
    await query(`DELETE FROM internal.leases WHERE task = 'head'`)
    for (const { postgres } of this.processes) postgres.heal()
    expect(tipAfter, 'the tip, under a lease that was lost').toBe(tip)
  }
}

test('the fault that holds back renewals meets one', async (context) => {
  const rig = await devRig(context, { blocks: 3 })
  const postgres = await faultyProxy(rig.url)
  context.onTestFinished(postgres.close)
  postgres.faults.holdBack = RENEWAL
  rig.start({ PG_DATABASE_URL: postgres.url, LEASE_TIMEOUT_MS: '3000' })
  await expect.poll(() => postgres.held.length, SOON).toBeGreaterThan(0)
  postgres.heal()
})

const seeds = Array.from({ length: LAST - FIRST + 1 }, (_, index) => FIRST + index)
test.for(seeds)('to run it again: SEEDS=%i npm run simulate', async (seed, context) => {
  const world = await World.begin(context, seed)
  try {
    await world.runWithFaults()
    await world.settle()
    await world.forkUnseen()
    await world.plugin.settle()
    await world.plugin.changeVersion()
    await world.takeOverUnnoticed()
    await world.rig.apply(DEV_CONTRACTS)
    await world.runWithFaults()
    await world.settle()
    await world.plugin.settle()
  } catch (error) {
    await world.report()
    throw error
  }
})
