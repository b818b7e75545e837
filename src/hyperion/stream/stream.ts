import type { FeedSource } from '../../feed/feed.js'
import type { Problems } from '../../runtime/problems.js'
import { Backoff, Wakeup } from '../../runtime/waiting.js'
import { Context, type Services } from '../api/context.js'
import { ChainWatch } from './chain-watch.js'
import type { Outlet } from './outlet.js'
import { type Caller, Session } from './session.js'

const TASK = "checking the stream's requests against the whitelist"

/** Hyperion's stream, for all the sockets of a process. It knows no transport. */
export class Stream {
  private readonly watch: ChainWatch
  private readonly sessions = new Set<Session>()

  constructor(private readonly services: Services & { feed: FeedSource; problems: Problems }) {
    this.watch = new ChainWatch(services.feed, services.problems)
  }

  async run(signal: AbortSignal): Promise<void> {
    await Promise.all([this.watch.run(signal), this.followWhitelist(signal)])
  }

  open(outlet: Outlet, caller: Caller): Session {
    const { engine, feed } = this.services
    const sources = { engine, feed, watch: this.watch, replay: engine.replayFor(caller.id) }
    const session = new Session(this.services, sources, outlet, caller)
    this.sessions.add(session)
    session.onClose(() => this.sessions.delete(session))
    return session
  }

  private async followWhitelist(signal: AbortSignal): Promise<void> {
    const { feed, problems } = this.services
    const [changed, backoff] = [new Wakeup(), new Backoff()]
    const unsubscribe = feed.changes.subscribe((change) => {
      if (change === 'everything' || change.relations?.includes('whitelists')) changed.notify()
    })
    for (await changed.wait(undefined, signal); !signal.aborted; await changed.wait(undefined, signal)) {
      try {
        await this.checkRequests(signal)
        problems.succeeded(TASK)
        backoff.reset()
      } catch (error) {
        problems.failed(TASK, error)
        await backoff.wait(signal)
        changed.notify()
      }
    }
    unsubscribe()
  }

  private async checkRequests(signal: AbortSignal): Promise<void> {
    // A request that begins during the read may have been checked against a newer whitelist.
    const checks = [...this.sessions].flatMap((session) => session.whitelistChecks())
    if (checks.length === 0) return
    const stored = await new Context(this.services, TASK, signal).stored()
    for (const check of checks) check(stored)
  }
}
