import { readFileSync } from 'node:fs'
import { Command, type CommandOptions, InvalidArgumentError, Option } from 'commander'
import { messageOf } from '../runtime/errors.js'
import { integer, list, oneOf, type Parser, text } from '../settings/setting.js'
import type { Context } from './context.js'

/** A command gets its arguments in order, and then its options. */
type Run = (context: Context, ...input: never[]) => unknown

/** Commands are loaded when they run, so that none pays for the libraries of another. */
const lazily =
  (load: () => Promise<Run>, logTo: 'stdout' | 'stderr' = 'stderr') =>
  async (...input: unknown[]): Promise<void> => {
    const { withContext } = await import('./context.js')
    await withContext(process[logTo], async (context) => (await load())(context, ...(input as never[])))
  }

const flag =
  <Value>(parse: Parser<Value>) =>
  (value: string): Value => {
    try {
      return parse(value)
    } catch (error) {
      throw new InvalidArgumentError(`It must be ${messageOf(error)}.`)
    }
  }
const block = flag(integer())
const several = (value: string, earlier: string[] = []): string[] => [...earlier, ...list(text)(value)]

export function createProgram(): Command {
  const { version, description } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'))
  const program = new Command('shipgraph').description(description).version(version).exitOverride()
  program.configureOutput({
    outputError: (message, write) =>
      write(
        `shipgraph: ${message
          .replace(/^error: /, '')
          .trim()
          .replaceAll('\n', ' ')}\n`,
      ),
  })

  program
    .command('start')
    .description('index, fill gaps and serve GraphQL, until stopped')
    .option(
      '--only <roles>',
      'some of indexer, janitor and api, comma-separated',
      flag(list(oneOf('indexer', 'janitor', 'api'))),
    )
    .action(lazily(async () => (await import('./commands/run/start.js')).start, 'stdout'))
  program
    .command('dev')
    .description('start, on a simulated chain if no node is configured')
    .option('--scenario <file>', 'drive the simulated chain by a file of commands')
    .action(lazily(async () => (await import('./commands/run/dev.js')).dev, 'stdout'))
  program
    .command('index')
    .description('store a range of blocks, and exit')
    .option('--from <block>', 'the first block (default: the floor)', block)
    .requiredOption('--to <block>', 'the last block', flag(integer(1)))
    .option('--rewrite', 'store again what is already there')
    .action(lazily(async () => (await import('./commands/run/index.js')).index, 'stdout'))
  program
    .command('create')
    .description('make a live web app with a plugin, ready to run on the simulated chain')
    .argument('<dir>', 'a new or an empty folder')
    .action(async (dir: string) => (await import('./commands/project/create.js')).create(dir))
  program
    .command('init')
    .description('make a project here, with mappings from the ABIs of some contracts')
    .argument('[contracts...]', 'the accounts of the contracts')
    .option('--preset <name>', "hyperion: all that Hyperion's routes need", flag(oneOf('hyperion')))
    .action(lazily(async () => (await import('./commands/project/init.js')).init))
  program
    .command('apply')
    .description('load the manifests and mappings into the database')
    .option('--remove <app>', 'remove an app, by name or id', several)
    .option('--prune', 'also delete the data that no entry wants any more')
    .option('--dry-run', 'only show what would happen')
    .action(lazily(async () => (await import('./commands/apply.js')).apply))
  program
    .command('migrate')
    .description('bring the database up to date')
    .action(lazily(async () => (await import('./commands/migrate.js')).migrateDatabase))
  program
    .command('distribute')
    .description('spread history over the workers of a Citus cluster')
    .option('--dry-run', 'only check, and show what would happen')
    .option('--shards <count>', 'how many shards to make (default: 3 for each worker)', flag(integer(2, 256)))
    .addOption(new Option('--cancel', 'give up a conversion that is not finished').conflicts(['dryRun', 'shards']))
    .action(lazily(async () => (await import('./commands/distribute.js')).distribute))
  program
    .command('config')
    .description('print the settings, with secrets hidden')
    .action(async () => (await import('./commands/project/config.js')).config())
  program
    .command('status')
    .description('show how far the chain is indexed')
    .option('--json', 'print JSON')
    .action(lazily(async () => (await import('./commands/status.js')).status))
  program
    .command('verify')
    .description('compare the database with the node; exit 1 if they differ')
    .option('--fix', 'mend the differences')
    .action(lazily(async () => (await import('./commands/verify.js')).verifyDatabase))
  program
    .command('schema')
    .description('print the GraphQL schema, with the typed fields of the stored ABIs')
    .option('--plugins', 'load the plugins, to add the tables that they have yet to make')
    .action(lazily(async () => (await import('./commands/project/schema.js')).schema))
  program
    .command('types')
    .description('write the TypeScript types of the whitelisted actions and rows, for plugins')
    .option('-o, --out <file>', 'where to write them', 'shipgraph-types.d.ts')
    .action(lazily(async () => (await import('./commands/project/types.js')).types))
  program
    .command('health')
    .description("exit 0 if the running server's /v2/health is good, else 1")
    .action(async () => (await import('./commands/health.js')).health())
  program
    .command('tail')
    .description('print actions as they are stored, and the undo of each fork')
    .option('--contract <name>', 'only of this contract (repeatable)', several)
    .option('--action <name>', 'only this action (repeatable)', several)
    .option('--account <name>', 'only what this account authorised, ran or was notified of (repeatable)', several)
    .option('--from <block>', 'start at this block (default: the head)', block)
    .option('--irreversible', 'only blocks that are final')
    .option('--json', 'print a JSON object a line')
    .option('--cursor-file <file>', 'keep the position in this file, and go on from it')
    .action(lazily(async () => (await import('./commands/tail.js')).tail))
  program
    .command('import-chaingraph')
    .description("copy a ChainGraph database's chains, whitelists, mappings and keys")
    .argument('<url>', 'its Postgres URL; it is only read')
    .action(lazily(async () => (await import('./commands/project/import-chaingraph.js')).importChaingraph))
  addKeys(program.command('keys').description('manage API keys'))
  addChains(program.command('chains').description('list and remove the chains of the database'))
  addRepair(program.command('repair').description('find and mend forked or missing blocks'))
  return program
}

function addRepair(repair: Command): void {
  const load = () => import('./commands/repair.js')
  const scanning = (name: string, about: string): Command =>
    repair
      .command(name)
      .description(about)
      .argument('<chain>')
      .option('-f, --first <block>', 'the first block (default: the first stored)', block)
      .option('-l, --last <block>', 'the last block (default: the tip)', block)
      .option('-b, --batch <blocks>', 'blocks read at once', flag(integer(1, 1_000_000)), 20_000)
      .option('-o, --out-file <prefix>', 'what the names of the reports begin with')
  const mending = (name: string, about: string, options?: CommandOptions): Command =>
    repair
      .command(name, options)
      .description(about)
      .argument('<chain>')
      .argument('<file>')
      .option('-d, --dry', 'only show what would happen')
  repair.hook('preSubcommand', () => {
    if (repair.args.length === 0) repair.help({ error: true })
  })
  scanning('scan', 'report forked and missing blocks').action(lazily(async () => (await load()).scan))
  scanning('quick-scan', 'report missing blocks, by counting').action(lazily(async () => (await load()).quickScan))
  repair
    .command('view')
    .description('show a report')
    .argument('<file>')
    .action(lazily(async () => (await load()).view))
  // As the default, it is also `shipgraph repair CHAIN FILE`.
  mending('repair', 'replace the blocks of a report; this word may be left out', { isDefault: true }).action(
    lazily(async () => (await load()).storeAgain),
  )
  mending('fill-missing', 'store the blocks of a missing-blocks report').action(
    lazily(async () => (await load()).storeAgain),
  )
}

function addChains(chains: Command): void {
  const load = () => import('./commands/chains.js')
  chains
    .command('list')
    .description('list the chains')
    .action(lazily(async () => (await load()).list))
  chains
    .command('remove')
    .description('delete a chain, with all its data, whitelist entries and cursors')
    .argument('<name>')
    .option('--dry-run', 'only show what would happen')
    .option('-y, --yes', 'do not ask first')
    .action(lazily(async () => (await load()).remove))
}

function addKeys(keys: Command): void {
  const load = () => import('./commands/keys.js')
  keys
    .command('create')
    .description('make a key, and print it this once')
    .argument('<name>')
    .option('--origin <origin>', 'accept it only from this origin or domain (repeatable)', several)
    .option('--rate <requests>', 'its own limit of requests a second', flag(integer(1)))
    .option('--subscriptions <count>', 'its own limit of subscriptions on a connection', flag(integer(1)))
    .action(lazily(async () => (await load()).create))
  keys
    .command('list')
    .description('list the keys')
    .action(lazily(async () => (await load()).list))
  keys
    .command('revoke')
    .description('delete a key, and end its subscriptions')
    .argument('<name>')
    .action(lazily(async () => (await load()).revoke))
}
