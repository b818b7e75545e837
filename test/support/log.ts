import { pino } from 'pino'

/** A logger, and the list that fills with its messages. With LOG_LEVEL set, they are printed too. */
export function keptLog(level = 'debug') {
  const lines = []
  const write = (line) => {
    lines.push(JSON.parse(line).msg)
    if (process.env.LOG_LEVEL) console.log(line.trim())
  }
  return {
    log: pino({ level, base: null }, { write }),
    lines,
    /** The messages that hold the text. */
    said: (text) => lines.filter((line) => line?.includes(text)),
  }
}
