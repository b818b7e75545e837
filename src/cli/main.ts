#!/usr/bin/env node
import { CommanderError } from 'commander'
import { adviceFor } from '../runtime/advice.js'
import { messageOf, UsageError } from '../runtime/errors.js'
import { printable } from '../runtime/redact.js'
import { createProgram } from './program.js'

function onOutputError(error: NodeJS.ErrnoException): never {
  // A reader that has seen enough, such as `head`, closes the pipe.
  if (error.code === 'EPIPE') process.exit(0)
  process.stderr.write(`shipgraph: the output cannot be written: ${error.message}\n`)
  process.exit(1)
}
process.stdout.on('error', onOutputError)

try {
  await createProgram().parseAsync()
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : 2
  } else {
    const [message, advice] = [messageOf(error), adviceFor(error, '')]
    process.stderr.write(`shipgraph: ${printable(message.includes(advice) ? message : `${message}: ${advice}`)}\n`)
    process.exitCode = error instanceof UsageError ? 2 : 1
  }
}
// A plugin may leave a timer or a socket behind.
process.stdout.write('', (error) => {
  if (error && !process.exitCode) onOutputError(error)
  process.stderr.write('', () => process.exit())
})
