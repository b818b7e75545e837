import type { IncomingMessage, ServerResponse } from 'node:http'
import { setTimeout } from 'node:timers/promises'
import { VERSION } from '../../runtime/version.js'
import { send } from '../http.js'
import type { ServerOptions } from '../options.js'
import type { Gauges } from './gauges.js'
import { healthReport, whyNotReady } from './health.js'
import { shownDiagnosis, shownProbe } from './hidden-internals.js'
import { hyperionFeatures, hyperionServices } from './hyperion-health.js'
import type { Diagnosis, Prober } from './prober.js'
import type { Watchdog } from './watchdog.js'

type Route = (response: ServerResponse) => Promise<void>

/** Only the time of the node's head waits on it, so a node that hangs must not hold up the report. */
const NODE_PATIENCE_MS = 750

/** What every role serves, by path, and with no secret. */
export function operationsRoutes(
  { settings, servesApi }: ServerOptions,
  prober: Prober,
  watchdog: Watchdog,
  gauges: Gauges,
): Map<string, Route> {
  const verdict = (response: ServerResponse, problem: string | undefined): void =>
    send(response, problem ? 503 : 200, `${problem ?? 'OK'}\n`, 'text/plain; charset=utf-8')
  const diagnose = async (request: IncomingMessage): Promise<Diagnosis> =>
    shownDiagnosis(await prober.diagnose(), request, settings)

  const readiness: Route = async (response) =>
    verdict(response, whyNotReady(shownProbe(await prober.probe(), response.req, settings), settings))

  const health: Route = async (response) => {
    const began = performance.now()
    const asking = prober.rpcHead()
    const diagnosis = await diagnose(response.req)
    const node = await Promise.race([asking, setTimeout(NODE_PATIENCE_MS, undefined, { ref: false })])
    const report = healthReport(diagnosis, settings)
    const isOurs = node?.chainId === (diagnosis.vitals?.chain_id ?? node?.chainId)
    const answer = {
      ...report,
      health: [...report.health, ...hyperionServices(report.health, diagnosis, isOurs ? node : undefined)],
      version: VERSION,
      version_hash: 'shipgraph',
      host: response.req.headers.host ?? '',
      features: hyperionFeatures(diagnosis.vitals ? await prober.entries() : [], servesApi),
      query_time_ms: Number((performance.now() - began).toFixed(3)),
    }
    // What it shows depends on who asks.
    response.setHeader('cache-control', 'no-store')
    send(response, 200, JSON.stringify(answer))
  }

  const metrics: Route = async (response) =>
    send(response, 200, await gauges.scrape(await diagnose(response.req)), gauges.contentType)

  return new Map<string, Route>([
    ['/healthz', async (response) => verdict(response, await watchdog.whyWedged())],
    ['/readyz', readiness],
    ['/v2/health', health],
    ['/v2/health/', health],
    ['/metrics', metrics],
  ])
}
