import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { TLSSocket } from 'node:tls'
import { describe, expect, onTestFinished, test } from 'vitest'
import { loadSettings } from '../../src/settings/settings.js'
import { runCli, scratchFolder } from '../support/cli.js'
import { lacksProgram } from '../support/outside.js'
import { testDatabase } from '../support/postgres/databases.js'

async function listen(onConnection) {
  const server = createServer((socket) => onConnection(socket.on('error', () => {})))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  return server.address().port
}

describe('a password that is not escaped', () => {
  const SCHEMES = {
    PG_DATABASE_URL: 'postgres',
    PG_LISTEN_URL: 'postgresql',
    PG_READ_URL: 'postgres',
    SHIP_WS_URL: 'ws',
    RPC_URL_BACKUP: 'https',
    NATS_URL: 'nats',
  }
  test.for(['p@ss#w/rd', 'p@ss/wrd', 'p@ss?w=rd', '12#ss', '12/ss', '12?ss', '/ss', 'ss#wrd', 'ss%ff'])(
    'is refused in every URL setting, and not shown: %s',
    (password) => {
      for (const [name, scheme] of Object.entries(SCHEMES)) {
        const load = () => loadSettings({ [name]: `${scheme}://me:${password}@127.0.0.1:1/app` })
        expect(load).toThrow(new RegExp(`^${name} .*percent-encoded`))
        expect(load).not.toThrow(/\bss\b|wrd|12/)
      }
    },
  )

  test.for([
    ['PG_DATABASE_URL', 'postgres://me:p%40ss%23w%2Frd@db/app'],
    ['PG_DATABASE_URL', 'postgres://me@server:p@ss@db/app'],
    ['PG_DATABASE_URL', 'postgres://me:100%@db/app'],
    ['PG_DATABASE_URL', 'postgres://db/app?user=me@server&password=p@ss'],
    ['PG_DATABASE_URL', 'postgres://me@/app?host=/run/postgresql'],
    ['RPC_URL', 'https://node.example/@key'],
  ])('is not seen in %s=%s', ([name, url]) => {
    expect(loadSettings({ [name]: url })[name]).toBe(url)
  })

  test('leads to no connection', async () => {
    let connections = 0
    const port = await listen((socket) => [connections++, socket.destroy()])
    // What would be taken for the host is this test's own server.
    const url = `postgres://me:hunter2@127.0.0.1:${port}#w/rd@127.0.0.1:${port}/app`
    for (const run of [runCli(['migrate'], { env: { PG_DATABASE_URL: url } }), runCli(['import-chaingraph', url])]) {
      const { code, stdout, stderr } = await run
      expect([code, stderr]).toEqual([2, expect.stringContaining('%40')])
      expect(stdout + stderr).not.toMatch(/hunter2|127\.0\.0\.1|w\/rd/)
    }
    expect(connections).toBe(0)
  })
})

test.for([{ RPC_URL: 'ws://127.0.0.1:1' }, { SHIP_WS_URL: 'http://127.0.0.1:1' }])('%o hints at a swap', (env) => {
  expect(() => loadSettings(env)).toThrow('they may be swapped')
})

describe.skipIf(lacksProgram('openssl'))('TLS', () => {
  /** A database behind a certificate of its own making for that name, or without one behind no TLS at all. */
  async function serve(name?) {
    const { url } = await testDatabase()
    const cwd = scratchFolder()
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=db
      -addext subjectAltName=${name ?? 'DNS:unused'} -keyout key.pem -out cert.pem`
    execFileSync('openssl', request.split(/\s+/), { cwd, stdio: 'ignore' })
    const [key, cert] = ['key.pem', 'cert.pem'].map((file) => readFileSync(join(cwd, file)))
    const target = new URL(url)
    const port = await listen(async (socket) => {
      const [first] = await once(socket, 'data')
      const asksForTls = first.length === 8
      if (asksForTls) socket.write(name ? 'S' : 'N')
      const client = asksForTls && name ? new TLSSocket(socket, { isServer: true, key, cert }) : socket
      const upstream = connect(Number(target.port), target.hostname)
      if (!asksForTls) upstream.write(first)
      for (const one of [client, upstream]) one.on('error', () => [client.destroy(), upstream.destroy()])
      client.pipe(upstream).pipe(client)
    })
    const base = Object.assign(new URL(url), { hostname: '127.0.0.1', port }).href
    return (parameters) =>
      runCli(['migrate'], { cwd, env: { PG_DATABASE_URL: `${base}?${parameters.replace('FILE', 'cert.pem')}` } })
  }
  const refused = (advice) => ({ code: 2, stderr: expect.stringMatching(new RegExp(`^shipgraph: .*${advice}`, 'm')) })

  test.for(['require', 'prefer', 'allow', 'verify-ca'])(
    'sslmode=%s does not trust a private certificate, until the parameter that is named is added',
    async (mode) => {
      const migrate = await serve('IP:127.0.0.1')
      expect(await migrate(`sslmode=${mode}`)).toMatchObject(refused('sslrootcert=FILE.*sslmode=no-verify'))
      expect(await migrate(`sslmode=${mode}&sslrootcert=FILE`)).toMatchObject({ code: 0 })
    },
  )

  test('a certificate for another name', async () => {
    const migrate = await serve('DNS:other.example')
    const mended = 'uselibpqcompat=true&sslmode=verify-ca&sslrootcert=FILE'
    expect(await migrate('sslmode=verify-ca&sslrootcert=FILE')).toMatchObject(refused(mended))
    for (const parameters of [mended, 'sslmode=no-verify']) expect(await migrate(parameters)).toMatchObject({ code: 0 })
  })

  test('a server without TLS, and a file that is not there', async () => {
    const migrate = await serve()
    expect(await migrate('sslmode=prefer')).toMatchObject(refused('sslmode=disable'))
    expect(await migrate('sslmode=disable')).toMatchObject({ code: 0 })
    expect(await migrate('sslrootcert=absent.pem')).toMatchObject(refused('absent.pem'))
  })
})
