#!/usr/bin/env node
import { CommanderError } from 'commander'
import { messageOf, UsageError } from '../runtime/errors.js'
import { printable } from '../runtime/redact.js'
import { createProgram } from './program.js'

// A reader that has seen enough, such as `head`, closes the pipe.
process.stdout.on('error', () => process.exit(0))

try {
  await createProgram().parseAsync()
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : 2
  } else {
    process.stderr.write(`shipgraph: ${printable(messageOf(error))}\n`)
    process.exitCode = error instanceof UsageError ? 2 : 1
  }
}
// A plugin may leave a timer or a socket behind.
process.stdout.write('', () => process.stderr.write('', () => process.exit()))
