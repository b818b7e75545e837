import type { ServerResponse } from 'node:http'
import type { Settings } from '../../settings/settings.js'
import { send } from '../http.js'
import type { Gauges } from './gauges.js'
import { healthReport, whyNotReady } from './health.js'
import type { Prober } from './prober.js'
import type { Watchdog } from './watchdog.js'

type Route = (response: ServerResponse) => Promise<void>

/** What every role serves, by path, and with no secret. */
export function operationsRoutes(
  settings: Settings,
  prober: Prober,
  watchdog: Watchdog,
  gauges: Gauges,
): Map<string, Route> {
  const verdict = (response: ServerResponse, problem: string | undefined): void =>
    send(response, problem ? 503 : 200, `${problem ?? 'OK'}\n`, 'text/plain; charset=utf-8')
  return new Map<string, Route>([
    ['/healthz', async (response) => verdict(response, await watchdog.whyWedged())],
    ['/readyz', async (response) => verdict(response, whyNotReady(await prober.probe(), settings))],
    [
      '/v2/health',
      async (response) => send(response, 200, JSON.stringify(healthReport(await prober.diagnose(), settings))),
    ],
    [
      '/metrics',
      async (response) => send(response, 200, await gauges.scrape(await prober.diagnose()), gauges.contentType),
    ],
  ])
}
