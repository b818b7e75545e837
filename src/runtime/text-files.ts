import { isUtf8 } from 'node:buffer'
import { readFileSync } from 'node:fs'
import { messageOf, UsageError } from './errors.js'

/** Reads a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ends. */
export function readTextFile(path: string): string {
  let bytes: Buffer
  try {
    bytes = readFileSync(path)
  } catch (error) {
    throw new UsageError(`${path} cannot be read: ${messageOf(error)}`)
  }
  const [first, second] = bytes
  const encoding =
    (first === 0xff && second === 0xfe) || second === 0
      ? 'utf-16le'
      : (first === 0xfe && second === 0xff) || first === 0
        ? 'utf-16be'
        : 'utf-8'
  // Ctrl-Z is the end-of-file mark of old Windows tools.
  const text = new TextDecoder(encoding).decode(bytes).replace(/\r\n?/g, '\n').replace('\x1a', '')
  const bad = text.includes('\0')
    ? text.indexOf('\0')
    : encoding === 'utf-8' && !isUtf8(bytes)
      ? text.indexOf('\ufffd')
      : -1
  if (bad >= 0)
    throw new UsageError(
      `${path}:${text.slice(0, bad).split('\n').length}: this is neither UTF-8 nor UTF-16: save the file as UTF-8`,
    )
  return text
}
