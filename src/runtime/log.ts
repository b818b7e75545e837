import { styleText } from 'node:util'
import { type Logger, pino } from 'pino'
import { printable } from './redact.js'

export type { Logger }

const COLOURS = { debug: 'gray', info: 'cyan', warn: 'yellow', error: 'red' } as const
const CLEAR_LINE = '\r\x1b[2K'

/** Where a command's messages go: lines under a live status line on a terminal, and JSON anywhere else. */
export class Output {
  readonly log: Logger
  private status = ''

  constructor(
    private readonly stream: NodeJS.WriteStream,
    level: string,
  ) {
    const options = {
      level,
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label: string) => ({ level: label }) },
    }
    this.log = pino(options, { write: (line) => (stream.isTTY ? this.print(readable(line)) : stream.write(line)) })
  }

  get isTerminal(): boolean {
    return Boolean(this.stream.isTTY)
  }

  /** Writes above the status line. */
  print(text: string): void {
    this.stream.write(`${this.isTerminal ? CLEAR_LINE : ''}${text}\n${this.status}`)
  }

  /** Replaces the last line of a terminal. */
  show(status: string): void {
    if (!this.isTerminal) return
    this.status = printable(status).slice(0, (this.stream.columns || 80) - 1)
    this.stream.write(CLEAR_LINE + this.status)
  }
}

function readable(line: string): string {
  const { level, msg = '' } = JSON.parse(line) as { level: keyof typeof COLOURS; msg?: string }
  const clock = styleText('gray', new Date().toTimeString().slice(0, 8))
  return `${clock} ${styleText(COLOURS[level] ?? 'red', level.padEnd(5))} ${printable(msg)}`
}
