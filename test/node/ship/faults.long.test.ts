import { describe, expect, test } from 'vitest'
import { closedRequest } from '../../../src/node/ship/endpoint.js'
import { UsageError } from '../../../src/runtime/errors.js'
import { flawedShip } from '../../support/node/flawed-node.js'
import { devRig } from '../../support/rig.js'
import { until } from '../../support/waiting.js'

const without =
  (...parts) =>
  (result) =>
    void Object.assign(result, ...parts.map((part) => ({ [part]: null })))
const NOT_HELD = without('this_block', 'prev_block', 'block', 'traces', 'deltas')
const at = (block, flaw) => (result, num, more) => (num === block ? flaw(result, more) : undefined)

const FLAWS = {
  'no block': without('block'),
  'no traces': without('traces'),
  'no deltas': without('deltas'),
  'no this_block': NOT_HELD,
  'a prev_block that is not its parent': (result) => void Object.assign(result, { prev_block: result.this_block }),
  'an envelope cut short': (result, { codec }) =>
    codec.write('result', ['get_blocks_result_v0', result]).subarray(0, -9),
  'traces cut short': (result) => void Object.assign(result, { traces: result.traces.slice(0, -18) }),
  'nothing at all': () => null,
}

describe.concurrent('a node that serves a block badly', () => {
  test.for(Object.keys(FLAWS))('is left for the backup when it sends %s', async (flaw, context) => {
    const { node, start, matchesModel } = await devRig(context)
    const primary = await flawedShip(context, node.shipUrl, { block: at(20, FLAWS[flaw]) })
    const { said, output } = start({ SHIP_WS_URL: primary.url, SHIP_WS_URL_BACKUP: node.shipUrl })
    await matchesModel()
    expect(said(`SHiP ${primary.url} is down`), output()).not.toEqual([])
    expect(said(`reading from SHiP ${node.shipUrl}`)[0], output()).toContain('at block 20')
  })

  test('is asked again for a block that came without its parts once', async (context) => {
    const { node, index, matchesModel } = await devRig(context)
    let times = 0
    const ship = await flawedShip(context, node.shipUrl, {
      block: at(20, (result) => (times++ === 0 ? without('traces')(result) : undefined)),
    })
    expect(await index({ to: 40 }, { SHIP_WS_URL: ship.url })).toContain('block 20 without its traces')
    await matchesModel()
  })

  test.for(['no traces', 'no this_block'])(
    'leaves a gap, not empty blocks, where it always sends %s',
    async (flaw, context) => {
      const { node, index, gaps, value, matchesModel } = await devRig(context)
      const ship = await flawedShip(context, node.shipUrl, {
        block: (result, num) => (num >= 10 && num <= 12 ? FLAWS[flaw](result) : undefined),
      })
      await expect(index({ to: 40 }, { SHIP_WS_URL: ship.url })).rejects.toThrow('no SHiP endpoint holds blocks 10-12')
      expect(await gaps()).toEqual([{ first_block: 10, last_block: 12, reason: 'unavailable', contract: null }])
      expect(await value('SELECT count(*)::int FROM blocks')).toBe(37)
      await index({ to: 40 })
      await matchesModel()
    },
  )

  test('never has a corrupt block skipped, though it is the only endpoint', async (context) => {
    const { node, start, value, gaps, reaches, matchesModel } = await devRig(context)
    const ship = await flawedShip(context, node.shipUrl, { block: at(20, FLAWS['an envelope cut short']) })
    start({ SHIP_WS_URL: ship.url })
    await reaches(19)
    await until(() => ship.seen.requests.length >= 5)
    expect([await value('SELECT max(block_num) FROM blocks'), await gaps()]).toEqual([19, []])
    ship.flaws.block = undefined
    await matchesModel()
  })

  test('is caught by the links when it does not resend replaced blocks', async (context) => {
    const { node, chain, start, matchesModel } = await devRig(context)
    const ship = await flawedShip(context, node.shipUrl, {
      block(_, num, { connection }) {
        if (num <= connection.highest) return null
        connection.highest = num
      },
    })
    const { said } = start({ SHIP_WS_URL: ship.url })
    await matchesModel()
    chain.fork(3)
    chain.extend(3)
    await matchesModel()
    expect(said('its block 41 does not follow the one before')).not.toEqual([])
    expect(ship.seen.requests[1].have_positions.map(({ block_num }) => block_num)).toEqual(
      Array.from({ length: 12 }, (_, index) => 29 + index),
    )
  })
})

describe.concurrent('SHiP', () => {
  test('a halted chain is waited for, and a stuck node is left', async (context) => {
    const { node, chain, index, start, matchesModel } = await devRig(context)
    await index({ to: 40 })
    const [primary, backup] = [await flawedShip(context, node.shipUrl), await flawedShip(context, node.shipUrl)]
    const { said } = start({ SHIP_WS_URL: primary.url, SHIP_WS_URL_BACKUP: backup.url, SHIP_STALL_MS: '5000' })
    await until(() => backup.seen.statuses >= 3)
    expect([primary, backup].map(({ seen }) => seen.requests.length)).toEqual([1, 0])

    primary.flaws.block = () => null
    chain.extend(1)
    await matchesModel()
    expect(said('sent no block for 5000 ms, while the chain went on')).not.toEqual([])
  })

  test('an endpoint of another chain is passed over, and nothing but such is an error', async (context) => {
    const { node, chain, index, matchesModel } = await devRig(context)
    const foreign = await flawedShip(context, node.shipUrl, {
      status: (status) => void Object.assign(status, { chain_id: 'AB'.repeat(32) }),
    })
    await index({ to: 20 })
    await expect(index({ to: 40 }, { SHIP_WS_URL: foreign.url })).rejects.toBeInstanceOf(UsageError)
    const log = await index({ to: chain.head.num }, { SHIP_WS_URL: foreign.url, SHIP_WS_URL_BACKUP: node.shipUrl })
    expect(log.match(/is refused: it is of another chain, (ab){32}/g)).toHaveLength(1)
    expect(foreign.seen.requests).toEqual([])
    await matchesModel()
  })

  test('a head that is reported under the blocks sent gives no negative lag', async (context) => {
    const { node, start, query, matchesModel } = await devRig(context)
    const behind = ({ head }) => void Object.assign(head, { block_num: head.block_num - 5 })
    start({ SHIP_WS_URL: (await flawedShip(context, node.shipUrl, { status: behind, block: behind })).url })
    await matchesModel()
    expect(await query('SELECT head_block, lag_blocks FROM sync_status')).toEqual([{ head_block: 40, lag_blocks: 0 }])
  })

  test('the end is exclusive, and credits are given only as blocks are taken', async (context) => {
    const { node, start } = await devRig(context)
    const ship = await flawedShip(context, node.shipUrl)
    await start({ SHIP_WS_URL: ship.url }, async (chain, signal) => {
      const stream = await chain.ship.open(
        closedRequest({ first: 3, last: 30 }, { traces: true, deltas: true }),
        signal,
      )
      await until(() => ship.seen.requests.length > 0)
      const [{ end_block_num, max_messages_in_flight: credits }] = ship.seen.requests
      await until(() => stream.connection.socket.queued >= credits)
      await chain.ship.status(signal)
      expect([end_block_num, ship.seen.blocks.length, credits < 28]).toEqual([31, credits, true])
      const taken = []
      for (let block = await stream.next(); block !== 'ended'; block = await stream.next()) taken.push(block.num)
      expect(taken).toEqual(Array.from({ length: 28 }, (_, index) => 3 + index))
    }).result
  })
})
