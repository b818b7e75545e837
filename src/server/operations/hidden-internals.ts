import type { IncomingMessage } from 'node:http'
import type { Settings } from '../../settings/settings.js'
import type { EndpointState } from '../../store/status/vitals.js'
import { credentialsIn, isAdmin } from '../access/admin-secret.js'
import type { Diagnosis, Probe } from './prober.js'
import { POSTGRES_TASKS } from './reporter.js'

const HIDDEN = 'the cause is hidden (HIDE_INTERNALS)'

/** A key is not enough, since a frontend shows its key to every visitor. */
const maySeeAll = ({ headers }: IncomingMessage, { HIDE_INTERNALS, ADMIN_SECRET }: Settings): boolean =>
  !HIDE_INTERNALS || isAdmin(credentialsIn(headers), ADMIN_SECRET)

/** A probe as this caller may see it. Figures and states stay, so that every verdict is the same for everybody. */
export function shownProbe(probe: Probe, request: IncomingMessage, settings: Settings): Probe {
  if (maySeeAll(request, settings)) return probe
  const numbered = (all: EndpointState[]): EndpointState[] =>
    all.map(({ active, up, error }, index) => ({ url: `endpoint ${index + 1}`, active, up, error: error && HIDDEN }))
  const endpoints = { ship: numbered(probe.endpoints.ship), rpc: numbered(probe.endpoints.rpc) }
  return { vitals: probe.vitals && { ...probe.vitals, endpoints }, error: probe.error && HIDDEN, endpoints }
}

/** The same for a diagnosis. The name of a consumer or of a task may hold a path. */
export function shownDiagnosis(diagnosis: Diagnosis, request: IncomingMessage, settings: Settings): Diagnosis {
  if (maySeeAll(request, settings)) return diagnosis
  const { problems, consumers, roles, cluster } = diagnosis
  const nameOf = (task: string): string => {
    const index = consumers.findIndex(({ name }) => name === task)
    if (index >= 0) return `consumer ${index + 1}`
    return POSTGRES_TASKS.includes(task) ? task : 'a task'
  }
  return {
    ...shownProbe(diagnosis, request, settings),
    roles,
    cluster: cluster && {
      ...cluster,
      workers: cluster.workers.map((one, at) => ({ ...one, name: `worker ${at + 1}` })),
    },
    problems: problems.map(({ task, severity, since }) => ({
      task: nameOf(task),
      severity,
      since,
      cause: HIDDEN,
      advice: 'ask with the admin secret, or run `shipgraph status`',
    })),
    consumers: consumers.map(({ name, running, last_block, lag_blocks, rebuild }) => ({
      name: nameOf(name),
      running,
      last_block,
      lag_blocks,
      rebuild: rebuild && { last_block: rebuild.last_block, lag_blocks: rebuild.lag_blocks },
    })),
  }
}
