// Runs shipgraph and Vite together. When one of them ends, or at Ctrl-C, both stop. Arguments go to Vite.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync } from 'node:fs'
import { createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { loadEnv } from 'vite'

const USUAL_PORT = 3333

const stopping = new AbortController()
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stopping.abort())
// A signal that is sent to npm alone, as by an editor's stop button, ends npm and its shell and never gets here.
const shell = process.ppid
setInterval(() => process.ppid === shell || stopping.abort(), 500).unref()

cpSync('.env.example', '.env', { force: false })
const port = await freePort(Number(loadEnv('development', '.', '').PORT || USUAL_PORT))

run('node_modules/shipgraph/dist/cli/main.js', ['dev'])
// Vite starts second, so that the address of the app is the last one printed, and works at once.
while (!stopping.signal.aborted && !(await isListening(port))) await sleep(200)
if (!stopping.signal.aborted) run('node_modules/vite/bin/vite.js', process.argv.slice(2))

/**
 * @param {string} program
 * @param {string[]} args
 */
function run(program, args) {
  const child = spawn(process.execPath, [program, ...args], {
    env: { ...process.env, PORT: String(port) },
    stdio: ['ignore', 'inherit', 'inherit'],
  })
  stopping.signal.addEventListener('abort', () => child.kill())
  child.on('exit', (code, signal) => {
    if (!stopping.signal.aborted && signal !== 'SIGINT') process.exitCode = code ?? 1
    stopping.abort()
  })
}

/**
 * The preferred port, or any other if that one is taken.
 * @param {number} preferred
 * @returns {Promise<number>}
 */
async function freePort(preferred) {
  const probe = createServer().listen(preferred, '127.0.0.1')
  try {
    await once(probe, 'listening')
  } catch (error) {
    if (preferred === 0) throw error
    console.log(`Port ${preferred} is taken, so shipgraph gets another.`)
    return freePort(0)
  }
  const { port } = /** @type {import('node:net').AddressInfo} */ (probe.address())
  await once(probe.close(), 'close')
  return port
}

/** @param {number} port */
function isListening(port) {
  return fetch(`http://127.0.0.1:${port}/healthz`, { signal: AbortSignal.timeout(2000) }).then(
    () => true,
    () => false,
  )
}
