import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { gunzipSync } from 'node:zlib'
import { onTestFinished } from 'vitest'
import { lacksProgram, lacksShared, sharedPath } from './outside.js'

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

/** Serves a recording as a node, until it is closed. */
export async function startReplay(name, options = {}) {
  const tool = await import(sharedPath('tools', 'replay.mjs'))
  return tool.startReplay(sharedPath('recordings', name), options)
}

/** A replay that lasts as long as the running test. */
export async function testReplay(name, options = {}) {
  const replay = await startReplay(name, options)
  onTestFinished(() => replay.close())
  return replay
}

/** What differs between a database and a recording; '' if nothing does. */
export function differences(name, databaseUrl, ...flags): Promise<string> {
  const command = [sharedPath('tools', 'check.mjs'), sharedPath('recordings', name), databaseUrl, ...flags]
  return new Promise((resolve) =>
    execFile(process.execPath, command, (error, stdout) => resolve(error ? stdout || error.message : '')),
  )
}
