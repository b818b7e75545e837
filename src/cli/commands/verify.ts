import { type Findings, fixFindings, verify } from '../../janitor/inspect/verify.js'
import { printable } from '../../runtime/redact.js'
import { describeSnapshot } from '../../store/state/snapshots.js'
import type { Context } from '../context.js'

const PATIENCE_MS = 60_000

export async function verifyDatabase(context: Context, { fix }: { fix?: boolean }): Promise<void> {
  // Until it has run to the end, nothing is verified.
  process.exitCode = 1
  await context.indexed()
  const chain = await context.chain(PATIENCE_MS)
  const report = (findings: Findings): number => {
    const differences = describe(findings)
    for (const line of [...findings.notes.map((note) => `note: ${note}`), ...differences])
      context.print(printable(line))
    return differences.length
  }
  const findings = await verify(chain, context.signal)
  let left = report(findings)
  if (left > 0 && fix) {
    context.print(`mending ${left} differences`)
    await fixFindings(chain, findings, context.signal)
    left = report({ ...(await verify(chain, context.signal)), notes: [] })
  }
  context.signal.throwIfAborted()
  context.print(
    left === 0
      ? 'the database agrees with the node'
      : `${left} differences${fix ? ' are left' : ': `shipgraph verify --fix` mends all that a node still holds'}`,
  )
  process.exitCode = left === 0 ? 0 : 1
}

function describe({ missing, lacking, forked, snapshots, rows }: Findings): string[] {
  return [
    ...missing.parts.map(({ first, last }) => `blocks ${first} to ${last} are missing`),
    ...lacking.map(({ contract, blocks }) => `blocks ${blocks} are missing for ${contract}`),
    ...forked.parts.map(({ first, last }) => `blocks ${first} to ${last} are not the node's`),
    ...snapshots.map((snapshot) => `${describeSnapshot(snapshot)}; a SHiP endpoint has it in full`),
    ...rows.map(
      (row) =>
        `row ${row.contract} ${row.table} scope=${row.scope} row_key=${row.row_key} ${row.problem.slice(0, 400)}`,
    ),
  ]
}
