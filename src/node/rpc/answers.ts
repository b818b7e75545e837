import { NodeError, UnusableAnswer } from './errors.js'
import type { RpcAnswer } from './transport.js'

/** JSON of which nothing is known yet. */
export type Fields = Record<string, unknown>

const MOST_WORDS = 400
const ABI_SERIALIZATION_DEADLINE = 3015010

export const fieldsOf = (json: unknown): Fields => (typeof json === 'object' && json !== null ? (json as Fields) : {})

/** Some gateways send an error with the status 200. */
export const isSuccess = ({ status, json }: RpcAnswer): boolean =>
  status < 300 && json !== undefined && !fieldsOf(json).error

/** The error of a node that looked at the request. Its HTTP server, and a proxy, give theirs no name. */
export function nodeErrorIn(answer: RpcAnswer, method: string): NodeError | undefined {
  const { code, name } = fieldsOf(fieldsOf(answer.json).error)
  if (typeof name !== 'string' || !name || answer.status === 429 || answer.status > 500) return undefined
  const label = code ? `${code} ${name}` : name
  return new NodeError(`${method}: ${wordsIn(answer) || 'no reason given'} (${label})`, Number(code), name)
}

/** Whether a busy node ran out of time, which it may also report inside an error of another name. */
export const isDeadline = ({ code, kind, message }: NodeError): boolean =>
  code === ABI_SERIALIZATION_DEADLINE ||
  /deadline|^timeout_exception$/.test(kind) ||
  /(deadline|time limit) \S+ exceeded/.test(message)

/** The reason that an answer gives, on one line. */
export function wordsIn({ json, body }: RpcAnswer): string {
  const { message, error } = fieldsOf(json)
  const { what, details, message: inner } = fieldsOf(error)
  const detailed = Array.isArray(details) ? details.map((detail) => fieldsOf(detail).message) : []
  const parts = json === undefined ? [textOfPage(body)] : [json, message, error, inner, what, ...detailed]
  const words = parts.filter((part) => typeof part === 'string' && part.trim() && part !== 'unspecified')
  return [...new Set(words)].join(': ').replace(/\s+/g, ' ').trim().slice(0, MOST_WORDS)
}

/** Of HTML, the title if it has one: the rest tends to change with each request. */
function textOfPage(body: Buffer): string {
  const text = body.toString('utf8', 0, 10 * MOST_WORDS)
  return /<title>([^<]+)/i.exec(text)?.[1] ?? text.replace(/<[^>]*>?/g, ' ')
}

/** Reads the fields of one answer. Each method throws if its field is not what a node sends. */
export class AnswerReader {
  readonly fields: Fields

  constructor(
    private readonly method: string,
    json: unknown,
  ) {
    this.fields = fieldsOf(json)
  }

  text(field: string, form: RegExp): string {
    const value = this.fields[field]
    if (typeof value !== 'string' || !form.test(value)) throw this.malformed(field)
    return value
  }

  id(field: string): string {
    return this.text(field, /^[0-9a-f]{64}$/i).toLowerCase()
  }

  name(field: string): string {
    return this.text(field, /^[.1-5a-z]{0,12}[.1-5a-j]?$/)
  }

  time(field: string): string {
    const text = this.text(field, /^[\d-]+T[\d:.]+$/)
    if (Number.isNaN(Date.parse(`${text}Z`))) throw this.malformed(field)
    return text
  }

  blockNum(field: string): number {
    const value = this.fields[field]
    if (typeof value === 'object' || !/^\d{1,10}$/.test(String(value))) throw this.malformed(field)
    return Number(value)
  }

  list(field: string): AnswerReader[] {
    const value = this.fields[field]
    if (!Array.isArray(value)) throw this.malformed(field)
    return value.map((item) => new AnswerReader(this.method, item))
  }

  /** A cache that ignores the bodies of requests answers for something else than was asked. */
  expectIfPresent(field: string, asked: string | number): void {
    if (String(this.fields[field] ?? asked).toLowerCase() !== String(asked)) throw this.malformed(field)
  }

  malformed(field: string): UnusableAnswer {
    const value = this.fields[field]
    const found = value === undefined ? `no ${field}` : `${JSON.stringify(value).slice(0, 80)} as ${field}`
    return new UnusableAnswer(
      `${this.method} answered with ${found}`,
      'check the node, and any proxy or cache in front of it, or add another to RPC_URL_BACKUP',
    )
  }
}
