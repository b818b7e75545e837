import { register } from 'node:module'
import { MessageChannel, receiveMessageOnPort } from 'node:worker_threads'
import type { HookData } from './resolve-hook.js'

/**
 * Steers Node's own `import`. Node keeps an ES module for good, and the failure to load one too, so a file can run
 * again only under a new URL. A hook gives such URLs to the user's own files. It cannot be taken out again, and it
 * costs a thread, so it is registered only by a process that needs it.
 */
export class NativeImports {
  private readonly generation = new Int32Array(new SharedArrayBuffer(4))
  private readonly channel = new MessageChannel()

  constructor() {
    const data: HookData = { generation: this.generation, port: this.channel.port2 }
    register(new URL('./resolve-hook.js', import.meta.url), { data, transferList: [data.port] })
  }

  /** The next import of each local file runs it anew. */
  forget(): void {
    Atomics.add(this.generation, 0, 1)
  }

  /** The local files that have been imported since the last call. */
  *takeFiles(): Generator<string> {
    const { port1 } = this.channel
    for (let got = receiveMessageOnPort(port1); got; got = receiveMessageOnPort(port1)) yield got.message
  }
}
