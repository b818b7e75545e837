import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:https'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { flawedShip } from '../../support/node/flawed-node.js'
import { lacksProgram } from '../../support/outside.js'
import { devRig } from '../../support/rig.js'
import { until } from '../../support/waiting.js'

const SELF_SIGNED = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=node
  -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem`

test.skipIf(lacksProgram('openssl'))(
  'wss:// checks the certificate, and credentials are sent but never shown',
  async (context) => {
    const { node, cwd, cli, start, query, matchesModel } = await devRig(context)
    execFileSync('openssl', SELF_SIGNED.split(/\s+/), { cwd, stdio: 'ignore' })
    const [key, cert] = ['key.pem', 'cert.pem'].map((file) => readFileSync(join(cwd, file)))
    const ship = await flawedShip(context, node.shipUrl, {}, createServer({ key, cert }))
    const withSecrets = (url) => `${url.replace('//', '//user:hunter2%40%3A@')}/?key=hunter2`
    const env = { SHIP_WS_URL: withSecrets(ship.url.replace('ws:', 'wss:')), RPC_URL: withSecrets(node.rpcUrl) }

    const distrustful = start(env)
    await until(() => /self.signed certificate/.test(distrustful.output()))
    await distrustful.stop()
    expect(ship.seen.authorization).toBeUndefined()

    const trusting = cli('start', { ...env, NODE_EXTRA_CA_CERTS: join(cwd, 'cert.pem'), LOG_LEVEL: 'debug' })
    await matchesModel()
    expect(ship.seen.authorization).toBe(`Basic ${btoa('user:hunter2@:')}`)
    await until(async () => (await query(`SELECT FROM internal.progress WHERE endpoints ? 'ship'`)).length)
    const origin = await trusting.url
    const served = await Promise.all(
      ['/v2/health', '/metrics'].map(async (path) => (await fetch(origin + path)).text()),
    )
    const stored = JSON.stringify(await query('SELECT * FROM chains, internal.progress'))
    expect(served[0]).toContain('wss://127.0.0.1')
    expect([distrustful.output(), trusting.output(), stored, ...served].join()).not.toContain('hunter2')
  },
)
