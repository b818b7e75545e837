import { once } from 'node:events'
import { get } from 'node:http'
import { json } from 'node:stream/consumers'
import { messageOf, UsageError } from '../../runtime/errors.js'
import { printable } from '../../runtime/redact.js'
import { reachable } from '../../server/address.js'
import type { ServiceHealth } from '../../server/operations/health.js'
import { ENV_FILE } from '../../settings/env-file.js'
import { loadSettings } from '../../settings/settings.js'
import { describeConsumer, describeGap, describeProblem } from '../problem-text.js'

const PATIENCE_MS = 12_000
/** They repeat the others, for Hyperion's validators. */
const REPEATING = ['NodeosRPC', 'Elasticsearch']

/** A container runs this every few seconds, so it loads no library. */
export async function health(): Promise<void> {
  const { HOST, PORT, HIDE_INTERNALS, ADMIN_SECRET } = loadSettings(process.env, ENV_FILE)
  if (PORT === 0) throw new UsageError('PORT=0 names no port to ask: set PORT to the one that the server has taken')
  const url = `http://${reachable(HOST)}:${PORT}/v2/health`
  const services = await readHealth(url, HIDE_INTERNALS ? ADMIN_SECRET : undefined).catch((error) => {
    throw new Error(`no shipgraph answers at ${url}: ${messageOf(error)}`)
  })
  for (const { service, status, service_data } of services) {
    const { error, problems = [], gaps = [], consumers = [] } = service_data
    const isRepeated = problems.some(({ task, cause }) => error === `${task}: ${cause}`)
    const details = [
      ...problems.flatMap(describeProblem),
      ...gaps.map((gap) => `gap: ${describeGap(gap)}`),
      ...consumers.map(describeConsumer),
    ]
    const lines = [
      `${service}: ${status}${error && !isRepeated ? ` (${error})` : ''}`,
      ...details.map((line) => `  ${line}`),
    ]
    for (const line of lines) process.stdout.write(`${printable(line)}\n`)
  }
  if (services.some(({ status }) => status === 'Error')) process.exitCode = 1
}

async function readHealth(url: string, secret: string | undefined): Promise<ServiceHealth[]> {
  // A header holds only bytes.
  const headers = secret ? { 'x-hasura-admin-secret': Buffer.from(secret).toString('latin1') } : {}
  const [response] = await once(get(url, { headers, signal: AbortSignal.timeout(PATIENCE_MS) }), 'response')
  const report = (await json(response).catch(() => null)) as { health?: ServiceHealth[] } | null
  if (!Array.isArray(report?.health)) throw new Error('another program has that port')
  return report.health.filter(({ service }) => !REPEATING.includes(service))
}
