import { Refusal } from '../../runtime/refusal.js'

const DAY_MS = 86_400_000
const DAYS_AHEAD = new Map([
  ['yesterday', -1],
  ['today', 0],
  ['tomorrow', 1],
])
const WRITTEN_TIME =
  /^(\d{4}(?:-\d\d){0,2})(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(?:Z|UTC|GMT|([+-]\d\d)(?::?(\d\d))?)?)?$/i

/** Whether Postgres reads the value from its clock, as it does "now()" and "today". */
export const followsTheClock = (value: unknown): boolean => /now|today|tomorrow|yesterday/i.test(String(value))

/** The time that "now()" or "today" stands for at this moment. Any other value stays as it is. */
export function fixedTime(value: unknown): unknown {
  const [word, now] = [String(value).trim().toLowerCase().replace(/\(\)$/, ''), Date.now()]
  if (word === 'now') return new Date(now).toISOString()
  const days = DAYS_AHEAD.get(word)
  return days === undefined ? value : new Date(now - (now % DAY_MS) + days * DAY_MS).toISOString()
}

/** A time as contract data formats it: in UTC, with milliseconds and no zone. */
export function isoTime(value: string): string {
  const [, day, clock = '00:00', hours = '+00', minutes = '00'] = WRITTEN_TIME.exec(value.trim()) ?? []
  const time = new Date(`${day}T${clock}${hours}:${minutes}`)
  // JavaScript takes the 30th of February for a day in March.
  if (!day || Number.isNaN(time.getTime()) || !new Date(day).toISOString().startsWith(day))
    throw new Refusal('data-exception', `${JSON.stringify(value)} is not a time such as 2026-02-03T04:05:06.000`)
  return time.toISOString().slice(0, -1)
}

/** The same format, from the SQL of a timestamptz. */
export const isoTimeSql = (time: string): string => `to_char(${time} AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS')`
