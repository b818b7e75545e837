import { spawn } from 'node:child_process'
import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { onTestFinished } from 'vitest'
import { applyWhitelist } from '../../src/store/catalog/whitelist.js'
import { loadMappingsFolder } from '../../src/whitelist/load.js'

export const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))

/** A folder with the given files. It goes when the test ends, unless `cleanUp` takes that over. */
export function scratchFolder(files = {}, cleanUp = onTestFinished) {
  const folder = mkdtempSync(join(tmpdir(), 'shipgraph-test-'))
  cleanUp(() => rm(folder, { recursive: true, force: true }))
  writeFiles(folder, files)
  return folder
}

export function writeFiles(folder, files) {
  for (const [name, content] of Object.entries<string | Buffer>(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    writeFileSync(join(folder, name), content)
  }
}

/** A manifest for every action and table of the contracts. */
export const manifestFor = (contracts, { app = 'test', chain = 'l1' } = {}) =>
  JSON.stringify({
    app_name: app,
    whitelist: contracts.map((contract) => ({ chain, contract, actions: ['*'], tables: ['*'] })),
  })

/** A project folder, from a list of contracts or the text of a manifest. */
export const projectFor = (manifest, cleanUp?) =>
  scratchFolder({ 'mappings/app.yml': Array.isArray(manifest) ? manifestFor(manifest) : manifest }, cleanUp)

/** As `shipgraph apply` in the project, without the cost of a process. */
export const applyProject = (database, cwd) => applyWhitelist(database, loadMappingsFolder(join(cwd, 'mappings')))

export const nodeEnv = (node) => ({ SHIP_WS_URL: node.shipUrl, RPC_URL: node.rpcUrl })

/** Starts the real command, with only the given settings. */
export function startCli(
  args,
  { env = {}, cwd = undefined, cleanUp = onTestFinished, main = MAIN }: Record<string, never> | object = {},
) {
  const child = spawn(process.execPath, [main, ...args.map(String)], {
    cwd: cwd ?? scratchFolder({}, cleanUp),
    env: { PATH: process.env.PATH, PORT: '0', ...env },
  })
  const streams = { stdout: '', stderr: '' }
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      streams[name] += text
    })
  }
  const output = () => streams.stdout + streams.stderr
  const exited = new Promise((resolve) =>
    child.on('close', (code, signal) => resolve({ code: code ?? signal, ...streams })),
  )
  const stop = (signal = 'SIGTERM') => {
    child.kill(signal)
    return exited
  }
  cleanUp(() => stop('SIGKILL').then(() => {}))
  return {
    child,
    output,
    exited,
    stop,
    /** The server's origin, once it listens. */
    get url() {
      return new Promise((resolve, reject) => {
        const look = () => {
          const found = /"url":"(http:\/\/[^/"]+)/.exec(streams.stdout)
          if (found) resolve(found[1])
          else child.stdout.once('data', look)
        }
        look()
        exited.then(() => reject(new Error(`it ended without listening: ${output()}`)))
      })
    },
  }
}

export const runCli = (args, options?) => startCli(args, options).exited
