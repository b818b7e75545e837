import { indexRange } from '../../janitor/index-range.js'
import { UsageError } from '../../runtime/errors.js'
import { sleep } from '../../runtime/waiting.js'
import { loadMappingsFolder } from '../../whitelist/load.js'
import type { Context } from '../context.js'
import { count, duration, Rate } from '../figures.js'
import { applyForIndexing, warnOfUnknownNames } from '../whitelist-files.js'

const PATIENCE_MS = 60_000
const LOG_EVERY_MS = 10_000
const BAR = 30

export async function index(
  context: Context,
  { from, to, rewrite = false }: { from?: number; to: number; rewrite?: boolean },
): Promise<void> {
  const { settings, output, log } = context
  if (from !== undefined && from > to) throw new UsageError(`--from ${from} is above --to ${to}: swap them`)
  const files = loadMappingsFolder(settings.MAPPINGS_DIR)
  const entries = await applyForIndexing(context, await context.database(PATIENCE_MS), files)
  const chain = await context.chain(PATIENCE_MS)
  const warnings = warnOfUnknownNames(context, entries)

  const rate = new Rate()
  let [loggedAt, blocks] = [Date.now(), 0]
  const onProgress = (done: number, total: number): void => {
    blocks = total
    const speed = rate.update(done)
    const line = `${count(done)} of ${count(total)} blocks, ${count(speed)} a second${speed > 0 ? `, ${duration((total - done) / speed)} left` : ''}`
    output.show(`${'█'.repeat(Math.floor((BAR * done) / total)).padEnd(BAR, '░')} ${line}`)
    if (output.isTerminal || Date.now() - loggedAt < LOG_EVERY_MS) return
    log.info(line)
    loggedAt = Date.now()
  }
  const outcome = await indexRange(chain, { from, to, rewrite, onProgress }, context.signal)
  await Promise.race([warnings, sleep(500, context.signal)])
  log.info(
    outcome === 'complete'
      ? `all ${count(blocks)} blocks up to ${to} are stored`
      : 'stopped; run the same command to go on',
  )
}
