import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { withFallbackAdvice } from '../../runtime/advice.js'
import { sleep } from '../../runtime/waiting.js'
import { readTypesVersion } from '../../store/history/present-abis.js'
import type { MappingFiles } from '../../whitelist/load.js'
import type { Context } from '../context.js'
import { readContracts } from '../types/contracts.js'
import { isTypesFile, writeTypesFile } from '../types/types-file.js'

const TASK = 'updating the types'
const LOOK_EVERY_MS = 1000
/** How many folders down from the project's own a file of types is looked for. */
const DEEPEST = 2
const MOST_SUBFOLDERS = 30

/** Writes the files of `shipgraph types` again when the whitelist or an ABI changes. It makes no new one. */
export async function keepTypesFresh(context: Context, files: () => MappingFiles): Promise<void> {
  const { settings, log, problems, signal } = context
  const database = await context.connect()
  for (let written = ''; !signal.aborted; await sleep(LOOK_EVERY_MS, signal)) {
    try {
      const version = await readTypesVersion(database, settings.CHAIN_NAME)
      if (version === written) continue
      const paths = typesFilesIn('.', DEEPEST)
      const known = paths.length > 0 && (await readContracts(context, database, files()))
      for (const path of paths) if (known && writeTypesFile(path, known)) log.info(`wrote ${path}`)
      written = version
      problems.succeeded(TASK)
    } catch (error) {
      problems.failed(TASK, withFallbackAdvice(error, 'run `shipgraph types` to see more'))
    }
  }
}

function typesFilesIn(folder: string, depth: number): string[] {
  try {
    const items = readdirSync(folder, { withFileTypes: true }).filter(({ name }) => !/^(\.|node_modules$)/.test(name))
    const files = items.filter((item) => item.isFile() && /\.d\.[cm]?ts$|types.*\.[cm]?ts$/.test(item.name))
    const folders = items.filter((item) => item.isDirectory()).slice(0, depth > 0 ? MOST_SUBFOLDERS : 0)
    return [
      ...files.map(({ name }) => join(folder, name)).filter(isTypesFile),
      ...folders.flatMap(({ name }) => typesFilesIn(join(folder, name), depth - 1)),
    ]
  } catch {
    // A folder that this user may not read holds no file of theirs.
    return []
  }
}
