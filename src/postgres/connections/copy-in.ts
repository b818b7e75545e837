import type { Duplex } from 'node:stream'
import pg from 'pg'

export interface Copy {
  /** A table with its column list. */
  target: string
  /** The data, in Postgres's binary COPY format. It is read only as fast as it can be sent. */
  chunks: Iterable<Buffer>
}

/**
 * Some COPY statements as one query. With `sendsAhead`, the data follows the query at once, and Postgres goes from one
 * table to the next without waiting for us; it drops the data of a statement that has failed. A pooler may lose track
 * of that, so without it there must be just one statement, whose data waits to be asked for.
 */
export class CopyIn extends pg.Query {
  /** Resolves when nothing more will be written, so that the connection can take another query. */
  readonly sent: Promise<void>
  readonly done: Promise<void>
  private markSent = (): void => {}
  private wake = (): void => {}
  private hasEnded = false
  private sourceError: unknown

  constructor(
    private readonly copies: Copy[],
    private readonly sendsAhead: boolean,
  ) {
    super(copies.map(({ target }) => `COPY ${target} FROM STDIN (FORMAT binary)`).join('; '))
    this.sent = new Promise((resolve) => {
      this.markSent = resolve
    })
    this.done = new Promise((resolve, reject) => {
      const callback = (error: Error | null): void => {
        this.hasEnded = true
        this.wake()
        this.markSent()
        error ? reject(this.sourceError ?? error) : resolve()
      }
      Object.assign(this, { callback })
    })
  }

  override submit = (connection: pg.Connection): void => {
    pg.Query.prototype.submit.call(this, connection)
    if (this.sendsAhead) void this.write(connection.stream)
  }

  /** The driver calls this when Postgres asks for a statement's data. */
  handleCopyInResponse(connection: pg.Connection): void {
    if (!this.sendsAhead) void this.write(connection.stream)
  }

  private async write(socket: Duplex): Promise<void> {
    socket.cork()
    try {
      for (const { chunks } of this.copies) {
        for (const chunk of chunks) {
          if (send(socket, COPY_DATA, chunk)) continue
          await this.drain(socket)
          if (this.hasEnded) return
        }
        send(socket, COPY_DONE, Buffer.alloc(0))
      }
    } catch (error) {
      this.sourceError = error
      send(socket, COPY_FAIL, Buffer.from('the data could not be made\0'))
    } finally {
      socket.uncork()
      this.markSent()
    }
  }

  private async drain(socket: Duplex): Promise<void> {
    await new Promise<void>((resolve) => {
      this.wake = resolve
      socket.once('drain', resolve).uncork()
    })
    socket.off('drain', this.wake).cork()
  }
}

const [COPY_DATA, COPY_DONE, COPY_FAIL] = ['d', 'c', 'f']

/** Writes one message of the protocol. Returns false if the socket is full. */
function send(socket: Duplex, kind: string, body: Buffer): boolean {
  const header = Buffer.allocUnsafe(5)
  header.write(kind, 'latin1')
  header.writeUInt32BE(4 + body.length, 1)
  socket.write(header)
  return socket.write(body)
}
