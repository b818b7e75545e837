import { once } from 'node:events'
import { createServer, request } from 'node:http'
import { text } from 'node:stream/consumers'
import {
  Action,
  APIClient,
  FetchProvider,
  PackedTransaction,
  PrivateKey,
  SignedTransaction,
  Transaction,
} from '@wharfkit/antelope'
import { beforeEach, describe, expect, test } from 'vitest'
import { TOKEN_ABI } from '../../../src/devchain/abis.js'
import { DevChain } from '../../../src/devchain/dev-chain.js'
import { answerRpc } from '../../../src/devchain/dev-rpc.js'
import { runCli, startCli } from '../../support/cli.js'
import { listen } from '../../support/network.js'
import { testDatabase } from '../../support/postgres/databases.js'
import { beforeSuite } from '../../support/served.js'
import { SOON } from '../../support/waiting.js'

const OFTEN = { ...SOON, interval: 10 }
const ADMIN = { 'x-hasura-admin-secret': 'sesame' }

/** The dev chain's RPC, which notes what it is asked and can be taken down. */
async function endpointFor(chain, cleanUp) {
  const endpoint = { url: '', asked: [], isDown: false }
  const server = createServer(async (request, response) => {
    const sent = await text(request)
    if (endpoint.isDown) return response.writeHead(502).end('<html>')
    endpoint.asked.push({ method: request.url.replace('/v1/chain/', ''), sent, headers: request.headers })
    let { status, body } = answerRpc(chain, request.url, sent)
    // As nodeos does unless return_failure_trace is false.
    if (request.url.endsWith('send_transaction2') && status === 500)
      [status, body] = [202, { processed: { except: body.error } }]
    response.writeHead(status).end(JSON.stringify(body))
  })
  return Object.assign(endpoint, { url: `http://${await listen({ onTestFinished: cleanUp }, server)}` })
}

describe('the chain API', () => {
  const chain = new DevChain()
  let [origin, options, primary, backup] = []
  beforeSuite(async (cleanUp) => {
    const database = await testDatabase({}, cleanUp)
    ;[primary, backup] = [await endpointFor(chain, cleanUp), await endpointFor(chain, cleanUp)]
    const env = {
      PG_DATABASE_URL: database.url,
      RPC_URL: primary.url,
      RPC_URL_BACKUP: backup.url,
      ADMIN_SECRET: 'sesame',
    }
    options = { env: { ...env, MAX_BODY_BYTES: '10000' } }
    origin = await startCli(['start', '--only', 'api'], { ...options, cleanUp }).url
  })
  beforeEach(() => {
    for (const endpoint of [primary, backup]) Object.assign(endpoint, { asked: [], isDown: false })
  })

  const asked = (pattern) => [...primary.asked, ...backup.asked].filter(({ method }) => pattern.test(method))
  const pushes = () => asked(/_transaction/)
  const wharfkit = (headers = {}) =>
    new APIClient({ provider: new FetchProvider(origin, { fetch, headers: { ...ADMIN, ...headers } }) }).v1.chain
  const guaranteed = (guarantee) => wharfkit({ 'X-Eos-Push-Guarantee': guarantee })
  async function transfer(memo, { quantity = '1.0000 EOS', seconds = 3000 } = {}) {
    const info = await wharfkit().get_info()
    const data = { from: 'alice', to: 'bob', quantity, memo }
    const authorization = [{ actor: 'alice', permission: 'active' }]
    const actions = [Action.from({ account: 'eosio.token', name: 'transfer', authorization, data }, TOKEN_ABI)]
    const transaction = Transaction.from({ ...info.getTransactionHeader(seconds), actions })
    const signatures = [PrivateKey.generate('K1').signDigest(transaction.signingDigest(info.chain_id))]
    return SignedTransaction.from({ ...transaction, signatures })
  }
  /** Sends the path as it is written, which fetch would tidy. */
  async function send(path, headers = ADMIN, body = '{}') {
    const [response] = await once(request(origin, { method: 'POST', path, headers }).end(body), 'response')
    return { status: response.statusCode, ...JSON.parse(await text(response)) }
  }
  const untilQueued = (transaction) => expect.poll(() => chain.knows(String(transaction.id)), OFTEN).toBe(true)
  const finalise = () => {
    for (const { num } = chain.head; chain.irreversible < num; ) chain.produce()
  }
  /** Resolves when the facade has seen the present head, and has asked again. */
  async function untilSeen() {
    const before = asked(/get_info/).length
    await expect.poll(() => asked(/get_info/).length, OFTEN).toBeGreaterThan(before + 1)
  }
  function settling(promise) {
    const outcome = { promise, isSettled: false }
    promise.catch(() => {}).then(() => Object.assign(outcome, { isSettled: true }))
    return outcome
  }

  test('a wharfkit client reads and pushes, and gets the errors of the node', async () => {
    const client = wharfkit()
    for (const push of ['push_transaction', 'send_transaction', 'send_transaction2']) {
      const transaction = await transfer(push)
      expect(await client[push](transaction)).toMatchObject({ transaction_id: String(transaction.id) })
    }
    chain.produce()
    expect(String(await client.get_currency_balance('eosio.token', 'bob'))).toBe('100003.0000 EOS')
    expect((await client.get_abi('eosio.token')).abi.tables).toMatchObject([{ name: 'accounts' }, { name: 'stat' }])
    const { rows } = await client.get_table_rows({ code: 'eosio.token', scope: 'alice', table: 'accounts' })
    expect(rows).toEqual([{ balance: '99997.0000 EOS' }])
    expect((await client.get_block(chain.head.num)).transactions).toHaveLength(3)
    expect(String((await client.get_block_info(chain.head.num)).id)).toBe(chain.head.id)
    const scopes = await client.get_table_by_scope({ code: 'eosio.token', table: 'accounts' })
    expect(scopes.rows.map(({ scope }) => String(scope))).toContain('alice')
    await expect(client.push_transaction(await transfer('', { quantity: '900000.0000 EOS' }))).rejects.toThrow(
      'overdrawn balance',
    )
    expect(asked(/./).filter(({ headers }) => JSON.stringify(headers).includes('sesame'))).toEqual([])
  })

  test.each([
    '/v1/chain/push_block',
    '/v1/chain/',
    '/v1/producer/pause',
    '/v1/chain/../producer/pause',
    '/v1/chain/%2e%2e/net/connect',
    '/v1/chain/get_info/../../producer/pause',
    '/v1/chain/get_info%2f..%2f..%2fproducer%2fpause',
    '/v1/chain/constructor',
  ])('%s does not reach the node', async (path) => {
    expect((await send(path)).status).toBe(404)
    expect(asked(/./)).toEqual([])
  })

  test("the API's access rules and limits hold", async () => {
    const { stdout } = await runCli(['keys', 'create', 'shop', '--origin', 'shop.example', '--rate', '1'], options)
    const key = { 'x-chaingraph-api-key': stdout.trim().split('\n').at(-1), origin: 'https://shop.example' }
    for (const headers of [{}, { 'x-hasura-admin-secret': 'wrong' }, { ...key, origin: 'https://other.example' }])
      expect(await send('/v1/chain/get_info', headers)).toMatchObject({ status: 401, error: { name: 'access-denied' } })
    expect((await send('/v1/chain/get_info', ADMIN, ' '.repeat(10_001))).status).toBe(413)
    expect(asked(/./)).toEqual([])
    const answers = await Promise.all(Array.from({ length: 60 }, () => send('/v1/chain/get_info', key)))
    expect(new Set(answers.map(({ status }) => status))).toEqual(new Set([200, 429]))
  })

  test('in-block answers with the block, once there is one, and many pushes read it once', async () => {
    const transactions = await Promise.all(['a', 'b', 'c', 'd'].map((memo) => transfer(memo)))
    const answers = transactions.map((transaction) => settling(guaranteed('in-block').push_transaction(transaction)))
    for (const transaction of transactions) await untilQueued(transaction)
    await untilSeen()
    expect(answers.filter(({ isSettled }) => isSettled)).toEqual([])
    chain.produce()
    for (const { promise } of answers)
      expect(await promise).toMatchObject({ block_id: chain.head.id, processed: { block_num: chain.head.num } })
    expect(asked(/get_block/).filter(({ sent }) => sent.includes(chain.head.id))).toHaveLength(1)
  })

  test('an irreversible push that a fork drops is sent again, and answered with the block in which it finally stands', async () => {
    const transaction = await transfer('forked')
    const answer = settling(guaranteed('irreversible').send_transaction2(transaction))
    await untilQueued(transaction)
    chain.produce()
    await untilSeen()
    chain.fork(1)
    chain.produce()
    await untilQueued(transaction)
    chain.produce()
    const { id, num } = chain.head
    while (chain.irreversible < num - 1) chain.produce()
    await untilSeen()
    expect(answer.isSettled).toBe(false)
    chain.produce()
    expect(await answer.promise).toMatchObject({
      transaction_id: String(transaction.id),
      block_id: id,
      processed: { block_num: num },
    })
    expect(chain.block(num).transactions).toMatchObject([{ id: String(transaction.id) }])
    expect(new Set(pushes().map(({ sent }) => sent)).size).toBe(1)
  })

  test('a push that is tried again long after it became final is answered with its block', async () => {
    const transaction = await transfer('again')
    await wharfkit().push_transaction(transaction)
    chain.produce()
    const { id } = chain.head
    finalise()
    finalise()
    expect(await guaranteed('irreversible').push_transaction(transaction)).toMatchObject({ block_id: id })
  })

  test('a push that fails is answered at once and never sent again, also where the failure is a trace', async () => {
    const overdrawn = await transfer('', { quantity: '900000.0000 EOS' })
    await expect(guaranteed('irreversible').push_transaction(overdrawn)).rejects.toThrow('overdrawn balance')
    const body = JSON.stringify({ transaction: PackedTransaction.fromSigned(overdrawn) })
    const answer = await send('/v1/chain/send_transaction2', { ...ADMIN, 'x-eos-push-guarantee': 'in-block' }, body)
    expect(answer.processed.except.what).toBe('overdrawn balance')
    expect(pushes()).toHaveLength(2)
  })

  test('a push that expires is an error, and with irreversible only when no fork can bring it back', async () => {
    chain.produce()
    const transactions = [await transfer('soon', { seconds: 30 }), await transfer('final', { seconds: 30 })]
    const [soon, final] = ['in-block', 'irreversible'].map((kind, index) =>
      settling(guaranteed(kind).push_transaction(transactions[index])),
    )
    for (const transaction of transactions) await untilQueued(transaction)
    chain.produce()
    chain.fork(1)
    while (chain.head.timeMs <= transactions[1].expiration.toMilliseconds()) chain.produce()
    await expect(soon.promise).rejects.toThrow('expired')
    await untilSeen()
    expect(final.isSettled).toBe(false)
    finalise()
    await expect(final.promise).rejects.toThrow('expired')
  })

  test.each([
    ['push_transaction', 'handoff:1', '{}'],
    ['push_transaction', 'in-block', '{"packed_trx": "no hex"}'],
    ['push_transactions', 'in-block', '[]'],
  ])('%s with %s and %s is refused before the node sees it', async (method, guarantee, body) => {
    expect((await send(`/v1/chain/${method}`, { ...ADMIN, 'x-eos-push-guarantee': guarantee }, body)).status).toBe(400)
    expect(pushes()).toEqual([])
  })

  test('it fails over, a waiting push outlasts an outage, and with no endpoint the answer is 503', async () => {
    primary.isDown = true
    const transaction = await transfer('outage')
    const answer = settling(guaranteed('in-block').push_transaction(transaction))
    await untilQueued(transaction)
    backup.isDown = true
    chain.produce()
    expect(await send('/v1/chain/get_info')).toMatchObject({ status: 503, error: { name: 'unavailable' } })
    primary.isDown = false
    expect(await answer.promise).toMatchObject({ block_id: chain.head.id })
  })
})
