import { UsageError } from '../../runtime/errors.js'
import { printable } from '../../runtime/redact.js'
import { applyWhitelist } from '../../store/catalog/whitelist.js'
import type { Context } from '../context.js'
import { loadWhitelistFiles } from '../whitelist-files.js'
import { warnOfWhitelist } from '../whitelist-warnings.js'

export async function apply(
  context: Context,
  { remove = [], prune, dryRun }: { remove?: string[]; prune?: boolean; dryRun?: boolean },
): Promise<void> {
  const { MAPPINGS_DIR } = context.settings
  const files = loadWhitelistFiles(context.settings)
  if (files.manifests.length + files.mappings.length + remove.length === 0 && !prune) {
    throw new UsageError(
      `there is no manifest in ${MAPPINGS_DIR}: check MAPPINGS_DIR, or run \`shipgraph init CONTRACT\``,
    )
  }
  const manifests = files.manifests.filter(({ appId, appName }) => !remove.includes(appName) && !remove.includes(appId))
  const lines = await applyWhitelist(await context.database(), {
    manifests,
    mappings: files.mappings,
    remove,
    prune,
    dryRun,
  })
  for (const line of lines) context.print(printable(line))
  context.print(
    lines.length === 0 ? 'nothing to change' : dryRun ? 'this was a dry run, so nothing has changed' : 'applied',
  )
  for (const { appName } of files.manifests.filter((manifest) => !manifests.includes(manifest))) {
    context.log.warn(`${appName} is still in ${MAPPINGS_DIR}: delete its file, or the next start applies it again`)
  }
  await warnOfWhitelist(context, { ...files, manifests })
}
