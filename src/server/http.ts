import { setMaxListeners } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { Refusal } from '../runtime/refusal.js'
import { encodeBody } from './compression.js'

export function send(
  response: ServerResponse,
  status: number,
  body: string | Buffer,
  type = 'application/json; charset=utf-8',
): void {
  const headers = { 'content-type': type, 'x-content-type-options': 'nosniff' }
  encodeBody(response, typeof body === 'string' ? Buffer.from(body) : body)
    .then((encoded) => response.writeHead(status, { ...headers, 'content-length': encoded.length }).end(encoded))
    .catch(() => response.destroy())
}

/** Aborts if the client leaves before it has its answer. */
export function whileConnected(response: ServerResponse): AbortSignal {
  const left = new AbortController()
  // Every request of a batch listens.
  setMaxListeners(0, left.signal)
  response.once('close', () => response.writableFinished || left.abort())
  return left.signal
}

/**
 * Refuses a body over the limit as soon as that is known. The rest is thrown away as it comes, so that the client can
 * read the answer.
 */
export function readBody(request: IncomingMessage, limit: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = []
    let size = 0
    const keep = (chunk: Buffer): void => {
      size += chunk.length
      if (size > limit) refuse()
      else chunks.push(chunk)
    }
    const refuse = (): void => {
      request.off('data', keep).resume()
      reject(new Refusal('body-too-large', `the request is larger than ${limit} bytes (MAX_BODY_BYTES)`))
    }
    request
      .on('data', keep)
      .on('error', reject)
      .on('end', () => resolve(Buffer.concat(chunks)))
    if (Number(request.headers['content-length']) > limit) refuse()
  })
}
