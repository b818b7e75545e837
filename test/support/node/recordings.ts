import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { delimiter } from 'node:path'
import { gunzipSync } from 'node:zlib'
import { onTestFinished } from 'vitest'
import { byEosjs } from '../../antelope/oracle.js'
import { lacksProgram, lacksShared, sharedPath } from '../outside.js'

/** For `describe.skipIf`: the recordings, and the psql that their check needs. */
export const lacksRecordings = () => lacksShared() || lacksProgram('psql')

export const recordingInfo = (name) =>
  JSON.parse(readFileSync(sharedPath('recordings', name, 'recording.json'), 'utf8'))

/** The rows that a recording must produce in `relation`. */
export function expectedRows(name, relation) {
  const lines = gunzipSync(readFileSync(sharedPath('recordings', name, `${relation}.jsonl.gz`))).toString()
  return lines
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line))
}

/** Serves a recording as a node, until the test ends. A concurrent test must give its own `cleanUp`. */
export async function testReplay(name, options = {}, cleanUp = onTestFinished) {
  const tool = await import(sharedPath('tools', 'replay.mjs'))
  const replay = await tool.startReplay(sharedPath('recordings', name), options)
  cleanUp(() => replay.close())
  return replay
}

/** The check runs psql for each table. Debian's /usr/bin/psql is a Perl script that takes longer than the query. */
const CHECK_ENV = { ...process.env, PATH: `/usr/lib/postgresql/15/bin${delimiter}${process.env.PATH}` }

/** What differs between a database and a recording; '' if nothing does. */
export function differences(name, databaseUrl, ...flags): Promise<string> {
  const command = [sharedPath('tools', 'check.mjs'), sharedPath('recordings', name), databaseUrl, ...flags]
  return new Promise((resolve) =>
    execFile(process.execPath, command, { env: CHECK_ENV }, (error, stdout) =>
      resolve(error ? stdout || error.message : ''),
    ),
  )
}

/** The executed traces of a recording without forks, as eosjs reads them, in the order in which they ran. */
export async function recordedTraces(name) {
  const tool = await import(sharedPath('tools', 'recording.mjs'))
  const { abi, frames } = tool.readRecording(sharedPath('recordings', name))
  const definition = JSON.parse(abi)
  return frames
    .flatMap(({ traces }) => (traces ? byEosjs(definition, 'transaction_trace[]', traces) : []))
    .flatMap(([, { status, action_traces }]) => (status === 0 ? action_traces.map(([, trace]) => trace) : []))
    .sort((a, b) => a.receipt[1].global_sequence - b.receipt[1].global_sequence)
}
