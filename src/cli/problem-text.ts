import type { ConsumerLag, ConsumerPlace, ShownProblem } from '../server/operations/findings.js'
import type { GapRow } from '../store/relations.js'
import { count, duration } from './figures.js'

/** `since` is text if the problem has come as JSON. */
export function describeProblem({ task, severity, cause, since, advice, host }: ShownProblem): string[] {
  const began = new Date(since)
  const lasted = duration(Math.max(0, Date.now() - began.getTime()) / 1000)
  return [
    `${task}: ${cause}`,
    `  ${severity} since ${began.toISOString().replace(/\.\d+/, '')} (${lasted})${host ? `, on ${host}` : ''}`,
    `  What to do: ${advice}`,
  ]
}

export function describeGap({ first_block, last_block, reason, contract }: Omit<GapRow, 'chain'>): string {
  const advice = reason === 'unavailable' ? '; add a node that has these blocks to SHIP_WS_URL_BACKUP' : ''
  return `${first_block} to ${last_block} ${reason}${contract ? ` for ${contract}` : ''}${advice}`
}

export function describeConsumer({ name, running, rebuild, ...place }: ConsumerLag): string {
  const rebuilding = rebuild ? `; rebuilding: ${describePlace(rebuild)}` : ''
  return `${name}: ${describePlace(place)}${rebuilding}${running ? '' : '; no running process is configured with it'}`
}

function describePlace({ last_block, lag_blocks, version, incomplete = [] }: ConsumerPlace): string {
  const place = last_block === null ? 'not begun' : `at block ${last_block}`
  const lacks = incomplete.length > 0 ? `, with incomplete history (${incomplete.join(', ')})` : ''
  return `${version ? `version ${version}, ` : ''}${place}, lag ${count(lag_blocks)}${lacks}`
}
