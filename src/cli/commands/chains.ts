import { createInterface } from 'node:readline/promises'
import { messageOf, UsageError } from '../../runtime/errors.js'
import { printable } from '../../runtime/redact.js'
import { type ChainContents, ChainRemoval, readContents, refuseIfIndexed } from '../../store/catalog/chain-removal.js'
import { isBeingIndexed, type KnownChain, listChains } from '../../store/catalog/chains.js'
import type { Context } from '../context.js'
import { count, size } from '../figures.js'
import { forgetSimulatedChain, isSimulated } from '../simulated-chain.js'

export async function list(context: Context): Promise<void> {
  const database = await context.database()
  const chains = await listChains(database)
  const width = Math.max(...chains.map(({ name }) => name.length))
  for (const chain of chains) {
    const facts = [
      describeState(chain),
      (await isBeingIndexed(database, chain.name)) && 'being indexed',
      isSimulated(chain) ? 'simulated' : chain.id && `id ${chain.id}`,
    ]
    context.print(printable(`${chain.name.padEnd(width)}  ${facts.filter(Boolean).join(', ')}`))
  }
  if (chains.length === 0) context.print('there are no chains')
}

function describeState({ name, state, firstBlock, lastBlock }: KnownChain): string {
  if (state === 'removing') return `partly removed: \`shipgraph chains remove ${name}\` goes on`
  if (state === 'named') return 'never indexed'
  return firstBlock && lastBlock ? `blocks ${firstBlock} to ${lastBlock}` : 'no blocks yet'
}

export async function remove(
  context: Context,
  name: string,
  { dryRun, yes }: { dryRun?: boolean; yes?: boolean },
): Promise<void> {
  // It exits 0 only once it has run to the end, also after a signal.
  process.exitCode = 1
  const database = await context.database()
  const chains = await listChains(database)
  const chain = chains.find((one) => one.name === name)
  if (!chain) {
    const known = chains.map((one) => one.name).join(', ') || 'none'
    throw new UsageError(`there is no chain called ${name} to remove (the stored chains: ${known})`)
  }
  if (!dryRun) await refuseIfIndexed(database, name)
  const steps = describeContents(await readContents(database, name))
  context.print(printable(`removing ${name} will:`))
  for (const step of steps) context.print(printable(`  ${step}`))
  if (dryRun) {
    if (await isBeingIndexed(database, name)) context.log.warn(`${name} is being indexed, which must stop first`)
    context.print('this was a dry run, so nothing has changed')
  } else {
    if (!yes) await confirm(context, name)
    await removeChain(context, chain)
    context.print(printable(`the chain ${name} is removed`))
  }
  process.exitCode = 0
}

function describeContents({ partitions, rows, otherTables }: ChainContents): string[] {
  return [
    ...(partitions.count > 0 ? [`drop ${count(partitions.count)} partitions, of ${size(partitions.bytes)}`] : []),
    ...rows.map((one) => `delete ${count(one.count)} of ${one.table}`),
    ...otherTables.map((table) => `keep ${table}, which shipgraph did not make: clear the chain's rows there yourself`),
  ]
}

async function confirm({ signal }: Context, name: string): Promise<void> {
  if (!process.stdin.isTTY) throw new UsageError(`removing ${name} cannot be undone: add --yes to go ahead`)
  process.stderr.write('This cannot be undone. Type the name of the chain to go ahead: ')
  const lines = createInterface({ input: process.stdin, terminal: false, signal })
  const { value: answer = '' } = await lines[Symbol.asyncIterator]().next()
  lines.close()
  if (answer.trim() !== name) throw new UsageError(`that is not ${name}, so nothing was removed`)
}

async function removeChain(context: Context, chain: KnownChain): Promise<void> {
  const removal = new ChainRemoval(await context.connect(), chain.name)
  context.signal.throwIfAborted()
  await removal.begin()
  try {
    if (isSimulated(chain)) forgetSimulatedChain(context.settings)
    await removal.finish(context.signal)
  } catch (error) {
    const cause = context.signal.aborted ? 'it was stopped' : messageOf(error)
    throw new Error(`${chain.name} is partly removed (${cause}): run the same command to go on`, { cause: error })
  }
}
