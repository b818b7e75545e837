import { indexRange } from '../../../janitor/index-range.js'
import { UsageError } from '../../../runtime/errors.js'
import { sleep } from '../../../runtime/waiting.js'
import { applyWhitelist } from '../../../store/catalog/whitelist.js'
import type { Context } from '../../context.js'
import { count, duration, Rate } from '../../figures.js'
import { entriesToIndex, loadWhitelistFiles, withSamples } from '../../whitelist-files.js'
import { warnOfWhitelist } from '../../whitelist-warnings.js'

const PATIENCE_MS = 60_000
const WARNINGS_PATIENCE_MS = 3000
const LOG_EVERY_MS = 10_000
const REDRAW_EVERY_MS = 250
const BAR = 30

export async function index(
  context: Context,
  { from, to, rewrite = false }: { from?: number; to: number; rewrite?: boolean },
): Promise<void> {
  const { settings, output, log } = context
  if (from !== undefined && from > to) throw new UsageError(`--from ${from} is above --to ${to}: swap them`)
  let files = loadWhitelistFiles(settings)
  // It exits 0 only if the range is complete, also after a signal.
  process.exitCode = 1
  const database = await context.database(PATIENCE_MS)
  if ((await context.storedChainName()) !== settings.CHAIN_NAME) {
    await context.indexed()
    files = withSamples(files)
  }
  await entriesToIndex(context, database, files)
  const chain = await context.chain(PATIENCE_MS)
  for (const line of await applyWhitelist(database, files)) log.info(line)
  const warnings = warnOfWhitelist(context, files)

  const rate = new Rate()
  let [loggedAt, blocks] = [Date.now(), 0]
  const onProgress = (done: number, total: number): void => {
    blocks = total
    const speed = rate.update(done)
    const left = speed > 0 ? `, ${duration((total - done) / speed)} left` : ''
    const line = `${count(done)} of ${count(total)} blocks, ${count(speed)} a second${left}`
    output.show(`${'█'.repeat(Math.floor((BAR * done) / total)).padEnd(BAR, '░')} ${line}`)
    if (output.isTerminal || Date.now() - loggedAt < LOG_EVERY_MS) return
    log.info(line)
    loggedAt = Date.now()
  }
  const progressEveryMs = output.isTerminal ? REDRAW_EVERY_MS : undefined
  const outcome = await indexRange(chain, { from, to, rewrite, onProgress, progressEveryMs }, context.signal)
  if (outcome === 'complete') process.exitCode = 0
  await Promise.race([warnings, sleep(WARNINGS_PATIENCE_MS, context.signal)])
  log.info(
    outcome === 'complete'
      ? `all ${count(blocks)} blocks up to ${to} are stored`
      : 'stopped; run the same command to go on',
  )
}
