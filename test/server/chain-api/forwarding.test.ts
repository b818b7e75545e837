import { createServer } from 'node:http'
import { Action, PackedTransaction, SignedTransaction, Transaction } from '@wharfkit/antelope'
import { describe, expect, test } from 'vitest'
import { TOKEN_ABI } from '../../../src/devchain/abis.js'
import { getInfo } from '../../../src/node/rpc/chain-api.js'
import { GuaranteedPusher } from '../../../src/server/chain-api/push-guarantee.js'
import { serveChainApi } from '../../../src/server/chain-api/routes.js'
import { listen } from '../../support/network.js'
import { ModelledChain } from '../../support/node/dev-model.js'
import { staleRpc } from '../../support/node/flawed-node.js'
import { DEADLINE, rpcClientFor } from '../../support/node/rpc.js'
import { until } from '../../support/waiting.js'

const NEVER = new Promise(() => {})
const PUSH = 'push_transaction'

/** The chain API, open to all, in front of some nodes of one dev chain. */
async function facadeFor(context, { nodes = 2, ...options } = {}) {
  const chain = new ModelledChain({ seed: 1 }).extend(18)
  const endpoints = await Promise.all(Array.from({ length: nodes }, () => staleRpc(context, chain)))
  const rpc = rpcClientFor(context, endpoints, options)
  const api = { access: { identify() {}, charge() {} }, settings: { MAX_BODY_BYTES: 10_000 } }
  const server = createServer((request, response) =>
    serveChainApi(api, rpc, request, response, request.url).catch(() => response.destroy()),
  )
  const address = await listen(context, server)
  const data = { from: 'alice', to: 'bob', quantity: '1.0000 EOS', memo: '' }
  const authorization = [{ actor: 'alice', permission: 'active' }]
  const transaction = Transaction.from({
    expiration: Math.floor(chain.head.timeMs / 1000) + 60,
    ref_block_num: 10,
    ref_block_prefix: 0,
    actions: [Action.from({ account: 'eosio.token', name: 'transfer', authorization, data }, TOKEN_ABI)],
  })
  const packed = JSON.stringify(PackedTransaction.fromSigned(SignedTransaction.from(transaction)))
  const id = String(transaction.id)
  return {
    chain,
    rpc,
    id,
    endpoints,
    primary: endpoints[0],
    sent: (wanted) => endpoints.map(({ calls }) => calls.filter(({ method }) => method === wanted).length),
    queued: () => until(() => chain.knows(id)),
    async ask(method, guarantee?) {
      const response = await fetch(`http://${address}/v1/chain/${method}`, {
        method: 'POST',
        body: method === PUSH ? packed : '{"account_name": "alice"}',
        headers: guarantee ? { 'x-eos-push-guarantee': guarantee } : {},
      })
      return { status: response.status, retryAfter: response.headers.get('retry-after'), ...(await response.json()) }
    },
    /** A guaranteed push that does not wait long. Resolves to its error. */
    impatient: (guarantee, patience) =>
      new GuaranteedPusher(rpc.forwarder, { headMs: 60_000, finalityMs: 60_000, ...patience })
        .push({ method: PUSH, body: Buffer.from(packed), guarantee }, new AbortController().signal)
        .catch((error) => error),
  }
}
const failing =
  (flawed, answer) =>
  ({ method }, forward) =>
    method === flawed ? answer(forward) : undefined

describe.concurrent('a failure of one forwarded request', () => {
  const failures = [
    ['an HTML 403', 403, () => [403, '<html>Forbidden</html>']],
    ['a 413', 413, () => [413, '']],
    ['a 429', 429, () => [429, {}, { 'retry-after': '60' }]],
    ['a 500', 500, () => [500, 'oops']],
    ["a node's 503", 503, () => [503, { message: 'Busy', error: { name: 'Busy' } }]],
    ['an HTML 200', 502, () => [200, '<html>']],
    ['a closed connection', 502, () => Promise.reject()],
    ['silence', 504, () => NEVER],
  ]

  test.for(['get_abi', PUSH].flatMap((method) => failures.map((failure) => [method, ...failure])))(
    '%s that meets %s is sent once, answers %d, and leaves the endpoint up',
    async ([method, , status, answer], context) => {
      const { rpc, primary, ask, sent } = await facadeFor(context, { timeoutMs: status === 504 ? 2500 : 10_000 })
      primary.flaws.answer = failing(method, answer)
      const name = method === PUSH && status >= 500 ? 'outcome-unknown' : status === 503 ? 'unavailable' : 'rpc-failed'
      expect(await ask(method)).toMatchObject({ status, retryAfter: status === 429 ? '60' : null, error: { name } })
      expect(sent(method)).toEqual([1, 0])
      expect(rpc.endpoints()[0]).toMatchObject({ active: true, up: true })
      expect(rpc.said('')).toEqual([])
    },
  )

  test.for([
    ['an HTML 502', () => [502, '<html>']],
    ['a 429', () => [429, {}]],
    ['a closed connection', () => Promise.reject()],
  ])('%s for every request is an outage, and the backup serves reads and pushes', async ([, answer], context) => {
    for (const method of ['get_abi', PUSH]) {
      const { rpc, primary, ask, sent } = await facadeFor(context)
      await rpc.pinned(getInfo)
      primary.flaws.answer = answer
      expect((await ask(method)).status).toBe(200)
      expect(sent(method)).toEqual([method === PUSH ? 0 : 1, 1])
      expect(rpc.endpoints()).toMatchObject([{ up: false }, { active: true }])
    }
  })

  test("is told in the words of a node's HTTP server, but not in a provider's", async (context) => {
    const { primary, ask } = await facadeFor(context)
    primary.flaws.answer = failing('get_abi', () => [429, { message: 'Too many bytes', error: { code: 429 } }])
    expect((await ask('get_abi')).message).toContain('Too many bytes')
    primary.flaws.answer = failing('get_abi', () => [403, '<title>node.example says no</title>'])
    expect((await ask('get_abi')).message).not.toContain('node.example')
  })

  test('a push is not sent again when its node dies after taking it', async (context) => {
    const { primary, ask, sent } = await facadeFor(context)
    primary.flaws.answer = () => (sent(PUSH)[0] > 0 ? Promise.reject() : undefined)
    expect(await ask(PUSH)).toMatchObject({ status: 502, message: expect.stringContaining('may have arrived') })
    expect(sent(PUSH)).toEqual([1, 0])
  })
})

describe.concurrent('a node that has lost its peers', () => {
  test('serves no client while a backup is at the head', async (context) => {
    const { chain, primary, ask, sent } = await facadeFor(context, { compareWaitMs: 60_000 })
    primary.freeze()
    chain.extend(30)
    expect(await ask('get_info')).toMatchObject({ head_block_num: 50 })
    expect((await ask(PUSH)).status).toBe(200)
    expect(sent(PUSH)).toEqual([0, 1])
  })

  test('is given no push once it is known to be stuck', async (context) => {
    const { rpc, primary, ask } = await facadeFor(context, { nodes: 1 })
    primary.freeze()
    rpc.noteHead(50)
    const refused = await until(() => ask(PUSH).then((answer) => answer.status === 503 && answer))
    expect(refused.message).toContain('stuck at block 20')
  })

  test('loses no guaranteed push that it took', async (context) => {
    const { chain, primary, ask, sent, queued } = await facadeFor(context)
    primary.freeze()
    const answer = ask(PUSH, 'in-block')
    await until(() => sent(PUSH)[0])
    chain.extend(15)
    await queued()
    chain.produce()
    expect(await answer).toMatchObject({ status: 202, block_id: chain.head.id })
  })
})

describe.concurrent('a guaranteed push', () => {
  test.for([
    ['a deadline', () => DEADLINE],
    ['an HTML 403', () => [403, '<html>']],
    ['no such block', (forward) => forward({ block_num_or_id: 999 })],
    ['no transactions', async (forward) => [200, { ...(await forward())[1], transactions: undefined }]],
  ])("finds its block on the backup if the primary's get_block answers %s", async ([, answer], context) => {
    const { chain, rpc, primary, ask, queued } = await facadeFor(context)
    primary.flaws.answer = failing('get_block', answer)
    const pushed = ask(PUSH, 'in-block')
    await queued()
    chain.produce()
    expect(await pushed).toMatchObject({ status: 202, block_id: chain.head.id })
    expect(rpc.said('')).toEqual([])
  })

  test('whose answer was lost still ends with its block', async (context) => {
    const { chain, primary, ask, queued } = await facadeFor(context)
    primary.flaws.answer = failing(PUSH, (forward) => {
      primary.flaws.answer = undefined
      return forward().then(() => [504, ''])
    })
    const pushed = ask(PUSH, 'in-block')
    await queued()
    chain.produce()
    expect(await pushed).toMatchObject({ status: 202, block_id: chain.head.id })
  })

  test.for([
    [403, 403, 1],
    [502, 504, 2],
  ])('that always meets %d ends with %d after %d sent', async ([met, status, count], context) => {
    const { primary, ask, sent } = await facadeFor(context)
    primary.flaws.answer = failing(PUSH, () => [met, '<html>'])
    expect((await ask(PUSH, 'in-block')).status).toBe(status)
    expect(sent(PUSH)).toEqual([count, 0])
  })

  test.for(['in-block', 'irreversible'])(
    '%s on a halted chain says that its fate is unknown',
    async (kind, context) => {
      const { id, impatient } = await facadeFor(context)
      expect(await impatient(kind, { headMs: 300 })).toMatchObject({
        code: 'outcome-unknown',
        message: expect.stringContaining(`${id} may or may not be in a block: the RPC node has had no block since 20`),
      })
    },
  )

  test('says why if no endpoint gives its block, and does not call it expired', async (context) => {
    const { chain, endpoints, impatient } = await facadeFor(context)
    const thenExpired = (forward) => forward().finally(() => chain.extend(200))
    for (const { flaws } of endpoints) {
      flaws.answer = ({ method, block_num_or_id }, forward) =>
        method === PUSH
          ? thenExpired(forward)
          : block_num_or_id === chain.block(21)?.id && method === 'get_block'
            ? DEADLINE
            : undefined
    }
    expect(await impatient('in-block', { headMs: 300 })).toMatchObject({
      code: 'outcome-unknown',
      message: expect.stringContaining('abi_serialization_deadline_exception'),
    })
  })

  test('is not called expired while the blocks from before it cannot be searched', async (context) => {
    const { chain, primary, impatient } = await facadeFor(context, { nodes: 1 })
    const old = chain.block(15).id
    primary.flaws.answer = ({ method, block_num_or_id }) => {
      if (method === PUSH) return [202, { head: chain.extend(130).head.num }]
      if (block_num_or_id === old) return [403, '']
    }
    expect(await impatient('in-block', { headMs: 3000 })).toMatchObject({ code: 'outcome-unknown' })
  })

  test('names its block if finality has stopped', async (context) => {
    const { chain, primary, impatient } = await facadeFor(context)
    primary.flaws.answer = failing(PUSH, (forward) => forward().finally(() => chain.produce()))
    expect((await impatient('irreversible', { finalityMs: 1000 })).message).toContain(
      'is in block 21, which is not final',
    )
  })
})
