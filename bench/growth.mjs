// Counts the buffers that Postgres reads for everyday requests, on one lap of the busy recording and on ten.
// A request must cost what its answer needs, so it may not read much more where the history is longer.
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { releaseFolder } from '../scripts/last-release.mjs'
import { CASES } from './growth/cases.mjs'
import { indexLaps, withDeployment } from './growth/deployment.mjs'
import { readRecording } from './growth/history.mjs'
import { printHeading, printResult, printTotals, verdictOf } from './growth/report.mjs'
import { hasRecordings, withRig } from './rig.mjs'

const USAGE = `npm run bench:growth -- [options] [pattern ...]

  pattern          Runs only the cases whose name matches one of these regular expressions.
  --list           Prints the names of the cases.
  --short          Laps of 30 blocks, as in CI. It leaves out the scans, and does not show planning apart.
  --one-partition  Keeps all blocks in one partition.
  --release        Measures the last release.
  --statements     Prints the dearest statements of each case on the larger database.
  --small URL      Together, these name two databases that hold laps of busy already. They are written to.
  --large URL      Their server needs pg_stat_statements, and the user must be a superuser.`

const [flag, text] = [{ type: 'boolean' }, { type: 'string' }]
const { values: options, positionals: patterns } = parseArgs({
  allowPositionals: true,
  options: {
    help: flag,
    list: flag,
    short: flag,
    'one-partition': flag,
    release: flag,
    statements: flag,
    small: text,
    large: text,
  },
})
const cases = CASES.filter(
  ({ name, kind, mustScan }) =>
    !(mustScan && options.short) &&
    !(kind === 'route' && options.release) &&
    (patterns.length === 0 || patterns.some((pattern) => new RegExp(pattern, 'i').test(name))),
)

function end(code, message) {
  console.log(message)
  process.exit(code)
}
if (options.help) end(0, USAGE)
if (options.list) end(0, cases.map(({ name }) => name).join('\n'))
if (cases.length === 0) end(2, 'no case matches: --list prints their names')
if (!options.small !== !options.large) end(2, 'give both --small and --large, or neither')
if (!hasRecordings) end(2, 'this benchmark needs the busy recording, in ../shared/recordings')

// These sizes make about 5 and 45 partitions. Only a live subscription makes a database grow while it is measured.
// One short lap fills few pages of an answer, so each row that the larger answer has more raises the floor.
const FORM = options.short
  ? { lapBlocks: 30, partitionSize: 8, liveBlocks: 2, buffersARow: 40, showsPlanning: false }
  : { partitionSize: 70, liveBlocks: 4, showsPlanning: true }

async function benchmark(rig) {
  const form = {
    ...FORM,
    ...(options['one-partition'] && { partitionSize: 10_000_000 }),
    recording: readRecording(rig.folder, FORM.lapBlocks),
    isRelease: options.release,
    main: options.release ? join(releaseFolder(), 'dist/cli/main.js') : undefined,
  }
  const [small, large] = await Promise.all([
    options.small ?? indexLaps(rig, form, 'small', 1),
    options.large ?? indexLaps(rig, form, 'large', 10),
  ])
  await withDeployment(rig, form, small, cases, (one) =>
    withDeployment(rig, form, large, cases, async (other) => {
      printHeading(one, other)
      const verdicts = []
      for (const item of cases) {
        const measure = () => Promise.all([one.measure(item), other.measure(item)])
        let readings = await measure()
        // The first run may have read the catalogue for a connection that was new to it, as that of a query does.
        if (['follow', 'route'].includes(item.kind) && verdictOf(item, readings, form)) readings = await measure()
        const verdict = verdictOf(item, readings, form)
        printResult(item, readings, verdict, options.statements)
        verdicts.push(verdict)
      }
      printTotals(cases, verdicts)
      if (verdicts.some(Boolean)) process.exitCode = 1
    }),
  )
}

await withRig(benchmark, {
  url: options.large,
  settings: '-c shared_preload_libraries=pg_stat_statements -c fsync=off',
})
