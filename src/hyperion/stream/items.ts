import type { Kind } from './kinds.js'
import type { Fields } from './request.js'

/** An action or a delta, as clients get it. */
export class Item {
  private json: string | undefined

  constructor(readonly value: Fields) {}

  get text(): string {
    this.json ??= JSON.stringify(this.value)
    return this.json
  }
}

/** At the head, the requests that ask for the same rows are given the same lists, and so share this work too. */
const shaped = new WeakMap<string[], Item[]>()

/** `lists` is what the feed has read of one block. */
export function itemsOf(kind: Kind, lists: string[], isShared: boolean): Item[] {
  const items = shaped.get(lists) ?? JSON.parse(lists[0] ?? '[]').map((row: never) => new Item(kind.shape(row)))
  if (isShared) shaped.set(lists, items)
  return items
}
