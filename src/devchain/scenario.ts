import { once } from 'node:events'
import type { Logger } from 'pino'
import { isName } from '../antelope/name.js'
import { messageOf, UsageError } from '../runtime/errors.js'
import { nearest } from '../runtime/suggestions.js'
import { readTextFile } from '../runtime/text-files.js'
import { sleep } from '../runtime/waiting.js'
import { type DevChain, REVERSIBLE_BLOCKS } from './dev-chain.js'
import type { DevAction } from './ledger.js'
import { newAccount, token } from './traffic.js'

/** `place` is the file and line. */
export type Step = { place: string } & (
  | { id: string; action: DevAction }
  | { awaits: string; needed: boolean }
  | { fork: number }
)

const FORMS: Record<string, string> = {
  KEY_CREATE: 'id name [store]',
  VOUCHER_CREATE: 'id SYMBOL name decimals',
  VOUCHER_MINT: 'id SYMBOL amount [to]',
  VOUCHER_TRANSFER: 'id SYMBOL amount to from',
  WAIT: 'id|-',
  NEED: 'id|-',
  FORK: 'depth',
}
const ISSUER = 'eosio'
const MOST_DIGITS = 18
const SEEN_MS = 300

/** Reads a whole scenario. A mistake is a UsageError with its line. */
export function readScenario(path: string): Step[] {
  const reader = new ScenarioReader()
  return readTextFile(path)
    .split('\n')
    .flatMap((line, index) => {
      const [command, ...words] = (line.match(/"[^"]*"|#.*|\S+/g) ?? []).filter((word) => !word.startsWith('#'))
      const place = `${path}:${index + 1}`
      try {
        return command ? reader.read(command, words, place) : []
      } catch (error) {
        throw new UsageError(`${place}: ${messageOf(error)}`)
      }
    })
}

class ScenarioReader {
  private readonly ids = new Set<string>()
  /** The account that each KEY_CREATE's id stands for. */
  private readonly keys = new Map<string, string>()
  private readonly decimals = new Map([['EOS', 4]])

  read(command: string, words: string[], place: string): Step {
    const form = Object.hasOwn(FORMS, command) ? FORMS[command]?.split(' ') : undefined
    if (!form)
      throw new Error(
        `unknown command ${command}: ${nearest(command, Object.keys(FORMS)) ? `did you mean ${nearest(command, Object.keys(FORMS))}?` : `use ${Object.keys(FORMS).join(', ')}`}`,
      )
    if (words.length > form.length || words.length < form.filter((word) => !word.startsWith('[')).length)
      throw new Error(`write it as ${command} ${form.join(' ')}`)
    const [id = ''] = words
    if (command === 'FORK') {
      if (!/^[1-9]\d*$/.test(id) || Number(id) > REVERSIBLE_BLOCKS)
        throw new Error(`the depth must be from 1 to ${REVERSIBLE_BLOCKS}`)
      return { place, fork: Number(id) }
    }
    if (command === 'WAIT' || command === 'NEED') {
      if (id !== '-' && !this.ids.has(id)) throw new Error(`no earlier line has the id ${id}`)
      return { place, awaits: id, needed: command === 'NEED' }
    }
    if (id !== '-' && this.ids.has(id)) throw new Error(`the id ${id} is taken: choose another`)
    this.ids.add(id)
    return { place, id, action: this.action(command, words) }
  }

  private action(command: string, [id = '', subject = '', amount = '', to, from = '']: string[]): DevAction {
    if (command === 'KEY_CREATE') {
      const name = this.account(subject)
      if (id !== '-') this.keys.set(id, name)
      return newAccount(name)
    }
    if (!/^[A-Z]{1,7}$/.test(subject)) throw new Error(`${subject} is not a symbol: use up to 7 of A-Z`)
    if (command === 'VOUCHER_CREATE') {
      if (!/^\d\d?$/.test(to ?? '') || Number(to) >= MOST_DIGITS)
        throw new Error(`decimals must be from 0 to ${MOST_DIGITS - 1}`)
      this.decimals.set(subject, Number(to))
      return token('create', 'eosio.token', ISSUER, this.quantity('9'.repeat(MOST_DIGITS - Number(to)), subject))
    }
    const [quantity, receiver] = [this.quantity(amount, subject), this.account(to ?? ISSUER)]
    return command === 'VOUCHER_MINT'
      ? token('issue', ISSUER, receiver, quantity, '')
      : token('transfer', this.account(from), this.account(from), receiver, quantity, '')
  }

  private account(word: string): string {
    const name = this.keys.get(word) ?? word
    if (!isName(name)) throw new Error(`${word} is not an account name: use up to 12 of a-z, 1-5 and dots`)
    return name
  }

  private quantity(amount: string, symbol: string): string {
    const decimals = this.decimals.get(symbol)
    if (decimals === undefined) throw new Error(`no earlier line creates ${symbol}`)
    const [, whole, fraction = ''] = /^(\d+)(?:\.(\d+))?$/.exec(amount) ?? []
    if (!whole || fraction.length > decimals || Number(amount) === 0)
      throw new Error(`${amount} is not a positive amount with at most ${decimals} decimals`)
    return `${whole}${decimals > 0 ? '.' : ''}${fraction.padEnd(decimals, '0')} ${symbol}`
  }
}

/** Throws if a command fails that a NEED names. */
export async function runScenario(chain: DevChain, steps: Step[], log: Logger, signal: AbortSignal): Promise<void> {
  const sent: { id: string; failure?: string; settled: boolean }[] = []
  const settle = async (): Promise<void> => {
    if (sent.some(({ settled }) => !settled)) await once(chain, 'block', { signal })
    for (const one of sent) one.settled = true
  }
  for (const step of steps) {
    if ('action' in step) {
      const transaction = chain.transaction([step.action])
      const outcome: (typeof sent)[number] = { id: step.id, settled: false }
      sent.push(outcome)
      try {
        chain.push(transaction)
      } catch (error) {
        outcome.failure = `${step.place} failed: ${messageOf(error)}`
        log.warn(outcome.failure)
      }
      continue
    }
    await settle()
    if ('fork' in step) {
      while (chain.head.num - chain.irreversible < step.fork) await once(chain, 'block', { signal })
      // Subscribers get to see the blocks before they go, though no further one is made meanwhile.
      await sleep(SEEN_MS, signal)
      log.info(`${step.place}: dropping the last ${step.fork} blocks`)
      chain.fork(step.fork)
    } else if (step.needed) {
      const failure = sent.find(({ id, failure }) => failure && (step.awaits === '-' || id === step.awaits))?.failure
      if (failure) throw new Error(`${step.place}: the scenario stops, since ${failure}`)
    }
  }
  await settle()
  log.info('the scenario has run to its end')
}
