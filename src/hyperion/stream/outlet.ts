/** The way to one client, as its transport offers it. */
export interface Outlet {
  /** Whether so much is unsent that no more rows may be given to it. */
  readonly isBehind: boolean
  /** Resolves when it has caught up, or is closed. A client that stays behind is dropped. */
  drained(): Promise<void>
  /**
   * Resolves when the client has read all that was sent, or has had a moment to. Hyperion's clients take in acks and
   * rows a little later than other events, so what arrives in one packet reaches their users out of order.
   */
  roundTrip(): Promise<void>
  emit(event: string, payload: unknown, onAck?: () => void): void
  /** Ends the connection, after what has been emitted. Clients do not come back by themselves. */
  disconnect(): void
}
