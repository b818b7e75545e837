import type { Logger } from 'pino'
import { messageOf } from '../runtime/errors.js'
import { sleep } from '../runtime/waiting.js'
import type { DevChain } from './dev-chain.js'
import type { Step } from './scenario.js'

export interface Stage {
  chain: DevChain
  log: Logger
  blockMs: number
  /** Resolves when the indexer's tip is this block. */
  indexed(blockId: string): Promise<void>
}

/** How many blocks' time subscribers have to show what a fork is about to drop. */
const BLOCKS_ON_SHOW = 2

/**
 * Nothing else may produce blocks meanwhile, so that a FORK drops the same ones on a machine of any speed.
 * Throws if a command fails that a NEED names.
 */
export async function runScenario(
  { chain, log, blockMs, indexed }: Stage,
  steps: Step[],
  signal: AbortSignal,
): Promise<void> {
  const failures: { id: string; reason: string }[] = []
  let isPending = false
  const produce = async (forkDepth = 0): Promise<void> => {
    await sleep(forkDepth > 0 ? BLOCKS_ON_SHOW * blockMs : blockMs, signal)
    signal.throwIfAborted()
    chain.fork(forkDepth)
    isPending = false
    await indexed(chain.head.id)
  }

  await indexed(chain.head.id)
  for (const step of steps) {
    if ('action' in step) {
      try {
        chain.push(chain.transaction([step.action]))
        isPending = true
      } catch (error) {
        failures.push({ id: step.id, reason: `${step.place} failed: ${messageOf(error)}` })
        log.warn(failures.at(-1)?.reason)
      }
      continue
    }
    if (isPending) await produce()
    if ('pauseMs' in step) {
      for (let waited = 0; waited < step.pauseMs; waited += blockMs) await produce()
    } else if ('fork' in step) {
      while (chain.head.num - chain.irreversible < step.fork) await produce()
      log.info(`${step.place}: dropping all after block ${chain.head.num - step.fork}`)
      await produce(step.fork)
    } else if (step.needed) {
      const failure = failures.find(({ id }) => step.awaits === '-' || id === step.awaits)
      if (failure) throw new Error(`${step.place}: the scenario stops, since ${failure.reason}`)
    }
  }
  if (isPending) await produce()
  log.info('the scenario has run to its end')
}
