import { createHash } from 'node:crypto'
import type { Position } from '../../antelope/ship/protocol.js'
import { Backoff } from '../../runtime/waiting.js'
import { AnswerReader } from './answers.js'
import type { RpcCall } from './client.js'
import { BEHIND_ADVICE } from './endpoint.js'
import { MissingRoute, NodeError, UnusableAnswer } from './errors.js'

export type { RpcCall }

export interface ChainInfo {
  chainId: string
  head: Position
  /** As a node writes it, with no Z. Nothing that is stored depends on it, so it may be lacking. */
  headTime: string | undefined
  irreversible: Position
}

/** A request that is worth making again if its answer cannot be used. */
export interface Question<Result> {
  method: string
  /** `retries`: how many answers were of no use so far. */
  body(retries: number): object
  /** Throws UnusableAnswer if the answer does not say what was asked. */
  parse(answer: AnswerReader): Result
  mostTries?: number
}

const HASH_OF_NO_ABI = createHash('sha256').digest('hex')

export async function ask<Result>(call: RpcCall, question: Question<Result>): Promise<Result> {
  const { method, body, parse, mostTries = 4 } = question
  const pauses = new Backoff(2, 400)
  for (let retries = 0; ; retries++) {
    const answer = new AnswerReader(method, await call(method, body(retries)))
    try {
      return parse(answer)
    } catch (error) {
      if (!(error instanceof UnusableAnswer) || retries + 1 === mostTries) throw error
    }
    await pauses.wait()
  }
}

export function parseInfo(info: AnswerReader): ChainInfo {
  return {
    chainId: info.id('chain_id'),
    head: { num: info.blockNum('head_block_num'), id: info.id('head_block_id') },
    headTime: /^\d{4}-\d\d-\d\dT[\d:.]+/.exec(String(info.fields.head_block_time))?.[0],
    irreversible: { num: info.blockNum('last_irreversible_block_num'), id: info.id('last_irreversible_block_id') },
  }
}

export function getInfo(call: RpcCall): Promise<ChainInfo> {
  return ask(call, { method: 'get_info', body: () => ({}), parse: parseInfo })
}

/** The node's head, if it has reached a block. If it has not, the work goes to another endpoint. */
export async function getHeadFrom(call: RpcCall, needed: number): Promise<Position> {
  const { head } = await getInfo(call)
  if (head.num >= needed) return head
  const message = `it is behind the chain, at block ${head.num}, and the state is needed as of ${needed} or later`
  throw new UnusableAnswer(message, BEHIND_ADVICE)
}

/** Undefined if there is no such account. */
export async function getRawAbi(call: RpcCall, account: string): Promise<Buffer | undefined> {
  const parse = (answer: AnswerReader): Buffer => {
    answer.expectIfPresent('account_name', account)
    if (answer.fields.abi_hash === HASH_OF_NO_ABI && !answer.fields.abi) return Buffer.alloc(0)
    return Buffer.from(answer.text('abi', /^[\w+/-]*=*$/), 'base64')
  }
  try {
    return await ask(call, { method: 'get_raw_abi', body: () => ({ account_name: account }), parse })
  } catch (error) {
    // Older nodes let the database's own "unknown key" through.
    if (error instanceof NodeError && (error.kind === 'account_query_exception' || /unknown key/.test(error.message)))
      return undefined
    throw error
  }
}

/** Undefined if the node does not hold the block. */
export async function getBlockId(call: RpcCall, num: number): Promise<string | undefined> {
  const parse = (block: AnswerReader): string => {
    block.expectIfPresent('block_num', num)
    return block.id('id')
  }
  try {
    return await ask(call, { method: 'get_block_info', body: () => ({ block_num: num }), parse }).catch((error) => {
      if (!(error instanceof MissingRoute)) throw error
      // EOSIO 2.0 has only get_block.
      return ask(call, { method: 'get_block', body: () => ({ block_num_or_id: num }), parse })
    })
  } catch (error) {
    if (error instanceof NodeError && error.kind === 'unknown_block_exception') return undefined
    throw error
  }
}
