import { JetStreamApiCodes, JetStreamApiError, type JetStreamManager, type StreamInfo } from '@nats-io/jetstream'

const OWN_STREAM = 'shipgraph'
const DUPLICATE_WINDOW_NS = 3600e9

/**
 * Finds a stream for each subject. NATS lets no two streams share a subject, so shipgraph's own stream gets only what
 * those of the operator leave. Their settings are never changed.
 */
export class Streams {
  constructor(private readonly manager: JetStreamManager) {}

  /** Takes each of the patterns of which no stream has any part. */
  async takeFree(patterns: string[]): Promise<void> {
    const free: string[] = []
    for (const pattern of patterns) if (!(await this.find(pattern))) free.push(pattern)
    if (free.length > 0) await this.take(free)
  }

  /** Takes a subject that no stream has, and with it all of its contract's if those are free too. */
  async takeAround(subject: string): Promise<void> {
    const tokens = subject.split('.')
    const ofContract = tokens.length > 3 && `${tokens.slice(0, 3).join('.')}.>`
    await this.take([ofContract && !(await this.find(ofContract)) ? ofContract : subject])
  }

  /** A stream that has any part of the pattern. */
  async find(pattern: string): Promise<StreamInfo | undefined> {
    return (await this.manager.streams.list(pattern).next())[0]
  }

  private async take(subjects: string[]): Promise<void> {
    const { streams } = this.manager
    const own = await streams.info(OWN_STREAM).catch((error) => {
      if (error instanceof JetStreamApiError && error.code === JetStreamApiCodes.StreamNotFound) return undefined
      throw error
    })
    if (own) await streams.update(OWN_STREAM, { subjects: [...(own.config.subjects ?? []), ...subjects] })
    else await streams.add({ name: OWN_STREAM, subjects, duplicate_window: DUPLICATE_WINDOW_NS })
  }
}
