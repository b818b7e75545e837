import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { Retrier } from '../../src/indexer/retrier.js'
import { createMetrics } from '../../src/runtime/metrics.js'
import { Problems, withAdvice } from '../../src/runtime/problems.js'
import { secretsIn } from '../../src/runtime/secrets.js'
import { Outdated } from '../../src/store/commit/commit.js'
import { keptLog } from '../support/log.js'

const coded = (code) => Object.assign(new Error('refused'), { code })

function shown(error, secrets = []) {
  const problems = new Problems(0)
  problems.hide(secrets)
  problems.failed('task', error)
  return problems.lasting()[0]
}

describe('a problem', () => {
  afterEach(() => void vi.useRealTimers())

  test('is shown once its task has failed for 8 s, and until it succeeds', () => {
    vi.useFakeTimers({ now: 0 })
    const problems = new Problems()
    for (const task of ['blip', 'lasting']) problems.failed(task, new Error('first'))
    vi.advanceTimersByTime(7999)
    for (const task of ['blip', 'lasting']) problems.failed(task, new Error('second'))
    expect(problems.lasting()).toEqual([])
    vi.advanceTimersByTime(60_000)
    problems.failed('lasting', new Error('third'))
    problems.waits('lasting', new Error('the next try takes a while'))
    expect(problems.lasting()).toMatchObject([{ task: 'lasting', cause: 'third', since: new Date(0) }])
    problems.succeeded('lasting')
    expect(problems.lasting()).toEqual([])
  })

  test.each([
    [coded('53100'), /disk space/],
    [coded('25006'), /primary that takes writes/],
    [coded('42501'), /GRANT/],
    [new Error('at block 7', { cause: coded('53100') }), /disk space/],
    [new Error('at block 7', { cause: withAdvice(coded('53100'), 'do this') }), /^do this$/],
    [null, /LOG_LEVEL/],
  ])('has advice (%#)', (error, advice) => {
    expect(shown(error).advice).toMatch(advice)
  })

  test('shows no secret', () => {
    const secrets = secretsIn({
      PG_DATABASE_URL: 'postgres://me:hunter%402@db/production_data',
      RPC_URL_BACKUP: ['https://rpc.example/v1/0123456789abcdef'],
      NATS_URL: 'nats://s3cr3t@broker',
      STRIPE_KEY: 'sk_live_0123456789',
      KEYS_REQUIRED: 'true',
    })
    const words = 'hunter@2 0123456789abcdef s3cr3t sk_live_0123456789 true production_data'
    expect(shown(new Error(`${words} POST https://a:b@c@hooks.example:8/T0/x?key=y failed`), secrets).cause).toBe(
      '*** *** *** *** true production_data POST https://hooks.example:8 failed',
    )
  })

  test('is bounded, and is text that Postgres and a terminal take', () => {
    expect(shown('a\0b\n\x1b[2J\ud800').cause).toBe('a\\u0000b \\u001b[2J\ufffd')
    expect(shown(`x${'😀'.repeat(1e6)}`).cause).toBe(`x${'😀'.repeat(299)}\ufffd…`)
    const problems = new Problems(0)
    for (let task = 0; task < 100; task++) problems.failed(`${task}`, 'no', task === 99 ? 'Error' : 'Warning')
    expect([problems.lasting().length, problems.lasting()[0].task]).toEqual([20, '99'])
  })

  test('comes of endless Outdated too, and is logged once, whatever its numbers', async () => {
    const [{ log, lines }, problems] = [keptLog('warn'), new Problems(1)]
    const retrier = new Retrier({ log, problems, metrics: createMetrics() }, 'following the head')
    vi.useFakeTimers({ toFake: ['Date'] })
    onTestFinished(() => void vi.useRealTimers())
    for (const block of [7, 8, 9, 10]) {
      await retrier.failed(new Outdated(`the tip is not ${block}`), new AbortController().signal)
      vi.advanceTimersByTime(1)
    }
    expect(problems.lasting()).toMatchObject([{ severity: 'Error', cause: 'the tip is not 10' }])
    expect(lines).toEqual(['following the head: the tip is not 8; trying again'])
  })

  test('is logged when it ends, and again when it comes back', async () => {
    const { log, lines } = keptLog('info')
    const retrier = new Retrier({ log, problems: new Problems(0), metrics: createMetrics() }, 'writing')
    const fail = () => retrier.failed(new Error('refused'), new AbortController().signal)
    await fail()
    retrier.succeeded()
    retrier.succeeded()
    await fail()
    expect(lines).toEqual([
      'writing: refused; trying again',
      'writing no longer fails',
      'writing: refused; trying again',
    ])
  })
})
