import { fileURLToPath } from 'node:url'
import { UsageError } from '../runtime/errors.js'
import type { Settings } from '../settings/settings.js'
import { readWhitelist } from '../store/catalog/whitelist.js'
import type { Database } from '../store/database.js'
import { loadMappingsFolder, type MappingFiles } from '../whitelist/load.js'
import type { Entry, Manifest } from '../whitelist/manifest.js'
import type { OnPath } from '../whitelist/mapping.js'
import type { Context } from './context.js'
import { hasNode, SIMULATED_CHAIN } from './simulated-chain.js'

const SAMPLES = fileURLToPath(new URL('../../mappings/dev', import.meta.url))

const isSample = ({ appName, entries }: Manifest): boolean =>
  appName === 'sample' && entries.every(({ chain }) => chain === SIMULATED_CHAIN)

/**
 * The files of MAPPINGS_DIR. A checkout, like a folder that `init` made, has the sample for the simulated chain among
 * them. That is left out on a real chain, where it would bring back the whitelist of a simulated one that was removed.
 */
export function loadWhitelistFiles(settings: Settings, onPath?: OnPath): MappingFiles {
  const files = loadMappingsFolder(settings.MAPPINGS_DIR, onPath)
  if (!hasNode(settings) || settings.CHAIN_NAME === SIMULATED_CHAIN || !files.manifests.some(isSample)) return files
  return {
    manifests: files.manifests.filter((manifest) => !isSample(manifest)),
    mappings: files.mappings.filter(({ chain }) => chain !== SIMULATED_CHAIN),
  }
}

/** The sample files stand in for any that the user has not written for the simulated chain. */
export function withSamples({ manifests, mappings }: MappingFiles): MappingFiles {
  const samples = loadMappingsFolder(SAMPLES)
  const hasOwn = manifests.some(({ entries }) => entries.some(({ chain }) => chain === SIMULATED_CHAIN))
  const unmapped = samples.mappings.filter(
    (sample) => !mappings.some(({ chain, contract }) => chain === sample.chain && contract === sample.contract),
  )
  return { manifests: hasOwn ? manifests : [...manifests, ...samples.manifests], mappings: [...mappings, ...unmapped] }
}

/** The entries that a chain will have once the files are applied. */
export function withFiles(stored: Entry[], { manifests }: MappingFiles, chain: string): Entry[] {
  const kept = stored.filter(({ appId }) => !manifests.some((app) => app.appId === appId))
  return [...kept, ...manifests.flatMap(({ entries }) => entries).filter((entry) => entry.chain === chain)]
}

/** The same for CHAIN_NAME. It is a usage error to have none. */
export async function entriesToIndex({ settings }: Context, database: Database, files: MappingFiles): Promise<Entry[]> {
  const { CHAIN_NAME: chain, MAPPINGS_DIR } = settings
  const fromFiles = files.manifests.flatMap(({ entries }) => entries)
  const entries = withFiles((await readWhitelist(database, chain)).entries, files, chain)
  if (entries.length === 0) {
    const others = [...new Set(fromFiles.map((entry) => entry.chain))].join(', ')
    throw new UsageError(
      `nothing is whitelisted for CHAIN_NAME=${chain}` +
        `${others && ` (the files in ${MAPPINGS_DIR} are for ${others})`}: ` +
        `add a manifest to ${MAPPINGS_DIR}, or run \`shipgraph init CONTRACT\``,
    )
  }
  return entries
}
