import { UsageError } from '../../../runtime/errors.js'
import { printable } from '../../../runtime/redact.js'
import type { Context } from '../../context.js'
import { existingDatabase, readContracts } from '../../types/contracts.js'
import { writeTypesFile } from '../../types/types-file.js'
import { loadWhitelistFiles } from '../../whitelist-files.js'

export async function types(context: Context, { out }: { out: string }): Promise<void> {
  const { settings, log, rpc } = context
  const files = loadWhitelistFiles(settings)
  const known = await readContracts(context, await existingDatabase(context), files)
  const { chain, entries, contracts } = known
  if (entries.length === 0) {
    throw new UsageError(
      `nothing is whitelisted for ${chain}: add a manifest to ${settings.MAPPINGS_DIR}, ` +
        'or run `shipgraph init CONTRACT`',
    )
  }
  const isNew = writeTypesFile(out, known)
  for (const { name } of contracts.filter(({ abis }) => abis.length === 0))
    log.warn(`no ABI of ${name} is known on ${chain}, so its data has no type${rpc ? '' : ': is RPC_URL set?'}`)
  context.print(printable(`${isNew ? 'wrote' : 'kept'} ${out}, for the whitelist of ${chain}`))
}
