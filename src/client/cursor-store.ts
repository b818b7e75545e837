/** Keeps a cursor across page loads or restarts. */
export interface CursorStore {
  /** Called once, before the first connection. Null or undefined means that there is none yet. */
  load(): string | null | undefined | Promise<string | null | undefined>
  /** Called when an event has been handled. The next event waits for it. */
  save(cursor: string): unknown
}

/** Keeps the cursor under `key` in `localStorage`, `sessionStorage` or anything with their two methods. */
export function cursorIn(
  storage: { getItem: (key: string) => ReturnType<CursorStore['load']>; setItem(key: string, value: string): unknown },
  key: string,
): CursorStore {
  return { load: () => storage.getItem(key), save: (cursor) => storage.setItem(key, cursor) }
}
