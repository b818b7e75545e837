import { request } from 'undici'
import { messageOf } from '../../runtime/errors.js'
import { printable } from '../../runtime/redact.js'
import { reachable } from '../../server/address.js'
import type { Context } from '../context.js'

export async function health(context: Context): Promise<void> {
  const url = `http://${reachable(context.settings.HOST)}:${context.settings.PORT}/v2/health`
  const report = await request(url, { signal: AbortSignal.timeout(8000) })
    .then(
      ({ body }) =>
        body.json() as Promise<{
          health: { service: string; status: string; service_data: { error?: string; problem?: string } }[]
        }>,
    )
    .catch((error) => {
      throw new Error(`${url} does not answer: ${messageOf(error)}`)
    })
  for (const { service, status, service_data } of report.health)
    context.print(printable(`${service}: ${status} ${service_data.error ?? service_data.problem ?? ''}`.trim()))
  if (report.health.some(({ status }) => status === 'Error')) process.exitCode = 1
}
