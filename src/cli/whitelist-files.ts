import { AbiTypes } from '../antelope/abi-types.js'
import { ContractAbi } from '../antelope/contract-abi.js'
import { getRawAbi } from '../node/chain-api.js'
import { UsageError } from '../runtime/errors.js'
import { nearest } from '../runtime/suggestions.js'
import type { Database } from '../store/database.js'
import { readWhitelist } from '../store/whitelist.js'
import type { MappingFiles } from '../whitelist/load.js'
import { actionOf, type Entry, tableOf } from '../whitelist/manifest.js'
import type { Context } from './context.js'

/** The entries that the chain will have once the files are applied. It is a usage error to have none. */
export async function entriesToIndex({ settings }: Context, database: Database, files: MappingFiles): Promise<Entry[]> {
  const { CHAIN_NAME: chain, MAPPINGS_DIR } = settings
  const fromFiles = files.manifests.flatMap(({ entries }) => entries)
  const stored = (await readWhitelist(database, chain)).entries.filter(
    ({ appId }) => !files.manifests.some((app) => app.appId === appId),
  )
  const entries = [...stored, ...fromFiles.filter((entry) => entry.chain === chain)]
  if (entries.length === 0) {
    const others = [...new Set(fromFiles.map((entry) => entry.chain))].join(', ')
    throw new UsageError(
      `nothing is whitelisted for CHAIN_NAME=${chain}${others && ` (the files in ${MAPPINGS_DIR} are for ${others})`}: add a manifest to ${MAPPINGS_DIR}, or run \`shipgraph init CONTRACT\``,
    )
  }
  return entries
}

/** Warns of names that the chain does not know. They are no error, since they may come later. */
export async function warnOfUnknownNames({ rpc, log, signal }: Context, entries: Entry[]): Promise<void> {
  for (const { contract, actions, tables } of entries) {
    if (!rpc || contract === '*') continue
    const raw = await rpc.pinned((call) => getRawAbi(call, contract), signal).catch(() => 'unreachable' as const)
    if (raw === 'unreachable') return
    if (!raw) {
      log.warn(`the account ${contract} does not exist on this chain yet`)
      continue
    }
    const abi = ContractAbi.fromBytes(raw)
    const check = (kind: string, names: string[], known: string[], of = `the ABI of ${contract}`): void => {
      for (const name of new Set(names.filter((name) => name !== '*' && !known.includes(name)))) {
        const meant = nearest(name, known)
        log.warn(`${of} has no ${kind} ${name}${meant ? `: did you mean ${meant}?` : ''}`)
      }
    }
    const rules = actions.map(actionOf)
    check(
      'action',
      rules.map(({ action }) => action),
      abi.actionNames(),
    )
    check(
      'table',
      tables.map((rule) => tableOf(rule).table),
      abi.tableNames(),
    )
    for (const { action, where = [] } of rules) {
      const fields = fieldsOf(abi, action)
      if (fields) check('field', where.flatMap(Object.keys), fields, `the action ${action} of ${contract}`)
    }
  }
}

function fieldsOf({ definition }: ContractAbi, action: string): string[] | undefined {
  const type = definition?.actions?.find(({ name }) => name === action)?.type
  const data = definition && type ? new AbiTypes(definition).get(type) : undefined
  return data?.kind === 'struct' ? data.fields.map(({ name }) => name) : undefined
}
