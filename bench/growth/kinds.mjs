// How each kind of case is run. A kind gives a reading for each meter: the buffers, the `answer` to compare with the
// case's `expected`, and the number of `shares` among which the buffers are divided.
import { io } from 'socket.io-client'
import { until } from './meter.mjs'

const MOST_TRIES = 3

/** The one root field of a result. */
function fieldOf({ data, errors }) {
  if (errors) throw new Error(errors[0].message)
  return Object.values(data)[0]
}

const firstLeaf = (value) => (typeof value === 'object' && value ? firstLeaf(Object.values(value)[0]) : value)
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0)

/** The number of rows in a list, an event or a look-up by key. For an aggregate, its first figure. */
function sizeOf(field) {
  if (Array.isArray(field)) return field.length
  if (field?.aggregate) return firstLeaf(field.aggregate)
  if (field?.type === 'block') return (field.actions?.length ?? 0) + (field.table_deltas?.length ?? 0)
  return field === null ? 0 : 1
}

const sizesOf = ({ results }) => results.map((result) => sizeOf(fieldOf(result)))

/** The first run of a statement also reads the catalogue, which the connection then remembers. */
async function countSecondRun(meter, work) {
  await work()
  for (let tries = 1; ; tries++) {
    const reading = await meter.count(work)
    if (reading.isWhole || tries === MOST_TRIES) return reading
  }
}

const query = ({ meters }, { text, variables, counts }) =>
  askOnce(meters, counts, async (meter) => sizeOf(fieldOf(await meter.post(text, variables))))

/** One of Hyperion's routes. It is a POST if it has a body. */
function route({ meters }, { path, body, answerOf, counts }) {
  const ask = async ({ origin }) => {
    const response = await fetch(origin + path, body && { method: 'POST', body: JSON.stringify(body) })
    const answer = await response.json()
    if (!response.ok) throw new Error(answer.message)
    return answerOf(answer)
  }
  // A route asks the engine several times, and the two connections take turns. So both have to read the catalogue.
  return askOnce(meters, counts, ask, ask)
}

function askOnce(meters, counts, ask, warmUp) {
  return meters.map(async (meter) => {
    await warmUp?.(meter)
    const reading = await countSecondRun(meter, () => ask(meter))
    const isLargeCount = counts && reading.result > 1000
    return {
      ...reading,
      answer: reading.result,
      ...(isLargeCount && { shares: reading.result / 1000, unit: 'for each thousand rows' }),
    }
  })
}

/** A stream or a feed that starts in the past, until it has reached the head. */
function catchUp({ meters }, { text, expected }) {
  return meters.map(async (meter) => {
    const reading = await countSecondRun(meter, async () => {
      const subscription = meter.subscribe(text)
      try {
        await opened(meter)
        await awaitRows(meter, () => sum(sizesOf(subscription)) >= expected)
        return sizesOf(subscription)
      } finally {
        subscription.stop()
      }
    })
    const messages = reading.result.filter((size) => size > 0).length
    return {
      ...reading,
      answer: sum(reading.result),
      ...(messages > 1 && { shares: messages, unit: 'for each message' }),
    }
  })
}

/** A replay of Hyperion's stream, to its end. */
function replay({ meters }, { event, fields }) {
  return meters.map(async (meter) => {
    const run = async () => {
      const socket = io(meter.origin, { path: '/stream', transports: ['websocket'], forceNew: true })
      const messages = []
      socket.on('message', (message) => messages.push(message))
      try {
        const ack = await socket.emitWithAck(event, { ...fields, ignore_live: true })
        if (ack.status !== 'OK') throw new Error(ack.message)
        await until('the end of the replay', () => messages.at(-1)?.type === 'history_end' || !socket.connected)
        return messages.flatMap((message) => message.messages ?? [])
      } finally {
        socket.disconnect()
      }
    }
    // A replay uses both connections, in either order, and each reads the catalogue the first time that it searches.
    const readings = []
    for (let tries = 0; tries < MOST_TRIES; tries++) readings.push(await countSecondRun(meter, run))
    const [reading] = readings.sort((a, b) => a.buffers - b.buffers)
    const blocks = new Set(reading.result.map(({ block_num }) => block_num)).size
    return { ...reading, answer: reading.result.length, ...(blocks > 1 && { shares: blocks, unit: 'for each block' }) }
  })
}

/** Subscriptions that stay open while new blocks are stored. Their first run is not counted. */
function follow({ meters, liveBlocks, storeBlock }, { texts, accumulates }) {
  const all = meters.map((meter) => texts.map((text) => meter.subscribe(text)))
  const storeBlocks = async () => {
    for (let stored = 0; stored < liveBlocks; stored++) {
      const block = await storeBlock()
      await Promise.all(meters.map((meter) => meter.reach(block)))
    }
  }
  const readings = (async () => {
    for (const [index, meter] of meters.entries()) {
      await opened(meter)
      if (!accumulates) await until('the first results', () => all[index].every(({ results }) => results.length > 0))
    }
    // Each meter counts around the next, so that all see the same blocks.
    const counted = []
    const countFrom = async (index) => {
      if (index === meters.length) return storeBlocks()
      counted[index] = await meters[index].count(() => countFrom(index + 1))
    }
    await countFrom(0)
    return counted
  })().finally(() => {
    for (const { stop } of all.flat()) stop()
  })
  return meters.map(async (_, index) => ({
    ...(await readings)[index],
    answer: sum(all[index].map(sizesOf).map((sizes) => (accumulates ? sum(sizes) : sizes.at(-1)))),
    shares: liveBlocks,
    unit: 'for each block',
  }))
}

/** A socket's messages are handled in order, so the answer to this one shows that those before it have been. */
async function opened(meter) {
  const { results } = meter.subscribe('{ __typename }')
  await until('the socket', () => results.length > 0)
  await meter.settle()
}

/** Rows that are on their way get a moment to arrive. */
async function awaitRows(meter, hasAll) {
  for (let looks = 0; looks < 100 && !hasAll(); looks++) await opened(meter)
}

export const KINDS = { query, route, catchUp, replay, follow }
