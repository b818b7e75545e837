import { isName } from '../antelope/name.js'
import { messageOf, UsageError } from '../runtime/errors.js'
import { nearest } from '../runtime/suggestions.js'
import { readTextFile } from '../runtime/text-files.js'
import type { DevAction } from './actions.js'
import { REVERSIBLE_BLOCKS } from './dev-chain.js'
import { newAccount, token } from './traffic.js'

/** `place` is the file and line. */
export type Step = { place: string } & (
  | { id: string; action: DevAction }
  | { awaits: string; needed: boolean }
  | { fork: number }
  | { pauseMs: number }
)

const FORMS: Record<string, string> = {
  KEY_CREATE: 'id name [store]',
  VOUCHER_CREATE: 'id SYMBOL name decimals',
  VOUCHER_MINT: 'id SYMBOL amount [to]',
  VOUCHER_TRANSFER: 'id SYMBOL amount to from',
  WAIT: 'id|-',
  NEED: 'id|-',
  FORK: 'depth',
  PAUSE: 'seconds',
}
const ISSUER = 'eosio'
const MOST_DIGITS = 18
const LONGEST_PAUSE_SECONDS = 3600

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
    if (!form) {
      const meant = nearest(command, Object.keys(FORMS))
      const advice = meant ? `did you mean ${meant}?` : `use ${Object.keys(FORMS).join(', ')}`
      throw new Error(`unknown command ${command}: ${advice}`)
    }
    if (words.length > form.length || words.length < form.filter((word) => !word.startsWith('[')).length)
      throw new Error(`write it as ${command} ${form.join(' ')}`)
    const [id = ''] = words
    if (command === 'FORK') {
      if (!/^[1-9]\d*$/.test(id) || Number(id) > REVERSIBLE_BLOCKS)
        throw new Error(`the depth must be from 1 to ${REVERSIBLE_BLOCKS}`)
      return { place, fork: Number(id) }
    }
    if (command === 'PAUSE') {
      if (!/^\d+(\.\d+)?$/.test(id) || Number(id) > LONGEST_PAUSE_SECONDS)
        throw new Error(`the seconds must be from 0 to ${LONGEST_PAUSE_SECONDS}`)
      return { place, pauseMs: Number(id) * 1000 }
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
      // A second creation fails when it runs, and leaves the token as it was.
      if (!this.decimals.has(subject)) this.decimals.set(subject, Number(to))
      const most = '9'.repeat(MOST_DIGITS - (this.decimals.get(subject) as number))
      return token('create', 'eosio.token', ISSUER, this.quantity(most, subject))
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
    if (whole.length + decimals > MOST_DIGITS) throw new Error(`${amount} is more than there can be of ${symbol}`)
    return `${whole}${decimals > 0 ? '.' : ''}${fraction.padEnd(decimals, '0')} ${symbol}`
  }
}
