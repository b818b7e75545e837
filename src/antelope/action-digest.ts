import { hash } from 'node:crypto'
import { Encoder } from './encoder.js'

export interface ActionHead {
  account: string
  name: string
  authorization: { actor: string; permission: string }[]
}

const fields = (types: Record<string, string>) => Object.entries(types).map(([name, type]) => ({ name, type }))
const PROTOCOL = new Encoder({
  version: '',
  structs: [
    { name: 'level', fields: fields({ actor: 'name', permission: 'name' }) },
    { name: 'head', fields: fields({ account: 'name', name: 'name', authorization: 'level[]' }) },
  ],
})

const sha256 = (...parts: Buffer[]): Buffer => hash('sha256', Buffer.concat(parts), 'buffer')

/** A receipt's act_digest. `returned` is left out for a chain that has yet to activate ACTION_RETURN_VALUE. */
export function actionDigest(action: ActionHead, data: Buffer, returned?: Buffer): Buffer {
  const [head, input] = [PROTOCOL.encode('head', action), PROTOCOL.encode('bytes', data)]
  return returned ? sha256(sha256(head), sha256(input, PROTOCOL.encode('bytes', returned))) : sha256(head, input)
}
