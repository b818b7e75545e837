import { existsSync } from 'node:fs'
import { messageOf, UsageError } from '../runtime/errors.js'
import { nearest } from '../runtime/suggestions.js'
import { API_SETTINGS } from './api.js'
import { type Assignment, readEnvFile } from './env-file.js'
import { FEED_SETTINGS } from './feed.js'
import { GENERAL_SETTINGS, INDEXER_SETTINGS, NODE_SETTINGS } from './indexer.js'
import type { Setting, ValuesOf } from './setting.js'

export const SETTINGS = {
  ...GENERAL_SETTINGS,
  ...NODE_SETTINGS,
  ...INDEXER_SETTINGS,
  ...API_SETTINGS,
  ...FEED_SETTINGS,
}

export type Settings = ValuesOf<typeof SETTINGS>

export interface GivenSetting {
  name: string
  value: unknown
  /** With any secret hidden. */
  shown: string | undefined
  source: string
}

const DEFINITIONS: [string, Setting<unknown>][] = Object.entries(SETTINGS)

/** Each setting from the environment, else from the file, else its default. */
export function readSettings(environment: NodeJS.ProcessEnv, envFile?: string): GivenSetting[] {
  const file = envFile && existsSync(envFile) ? readEnvFile(envFile, environment) : new Map<string, Assignment>()
  refuseSlips(file)
  return DEFINITIONS.map(([name, setting]) => {
    const names = [name, ...(setting.aliases ?? [])]
    const given = [
      ...names.map((as) => ({ as, value: unquoted(environment[as] ?? ''), source: 'the environment' })),
      ...names.map((as) => ({ as, value: '', source: '', ...file.get(as) })),
      { as: name, value: setting.default ?? '', source: 'the default' },
    ].find(({ value }) => value.trim() !== '')
    if (!given) return { name, value: undefined, shown: undefined, source: 'unset' }
    const text = given.value.trim()
    try {
      return { name, value: setting.parse(text), shown: setting.hide?.(text) ?? text, source: given.source }
    } catch (error) {
      throw new UsageError(
        `${given.as} (from ${given.source}) must be ${messageOf(error)}` +
          (setting.hide ? '' : `, not ${JSON.stringify(text)}`),
      )
    }
  })
}

export function loadSettings(environment: NodeJS.ProcessEnv, envFile?: string): Settings {
  const settings = Object.fromEntries(
    readSettings(environment, envFile).map(({ name, value }) => [name, value]),
  ) as Settings
  if (Boolean(settings.COLD_TABLESPACE) !== ((settings.COLD_AFTER_BLOCKS ?? settings.COLD_AFTER_DAYS) !== undefined)) {
    throw new UsageError('COLD_TABLESPACE goes with COLD_AFTER_BLOCKS or COLD_AFTER_DAYS: set both, or neither')
  }
  return settings
}

/** Docker's env_file hands quotes through. */
const unquoted = (value: string): string => value.trim().replace(/^(["'])(.*)\1$/s, '$2')

/** The file may hold other programs' settings, so only a name that is nearly one of ours is a mistake. */
function refuseSlips(file: Map<string, Assignment>): void {
  const known = DEFINITIONS.flatMap(([name, { aliases = [] }]) => [name, ...aliases])
  for (const [name, { source }] of file) {
    const meant = known.includes(name) ? undefined : nearest(name, known, name.length < 10 ? 1 : 2)
    if (meant) throw new UsageError(`${source}: ${name} is not a setting: did you mean ${meant}?`)
  }
}
