import { Ranges } from '../runtime/ranges.js'
import type { Progress } from '../store/progress/progress.js'

export interface FloorRequest {
  /** INDEX_FROM_BLOCK, already clamped to the head. */
  asked: number | undefined
  /** The floor of an empty database, if none is asked for. */
  fallback: number
}

/** How INDEX_FROM_BLOCK changes what is wanted. */
export function moveFloor(
  progress: Progress,
  { asked, fallback }: FloorRequest,
): Pick<Progress, 'floor' | 'floor_is_set' | 'wanted' | 'skipped'> {
  const { tip, stored, wanted, skipped } = progress
  if (asked === undefined && progress.floor !== null)
    return { floor: progress.floor, floor_is_set: false, wanted, skipped }
  const floor = Math.max(1, asked ?? fallback)
  const above = Ranges.span(floor)
  // Gaps between stored blocks are still filled. What lies under them all, or between the tip and the floor, is not.
  const inner = wanted.within(stored.first ?? floor, tip)
  return {
    floor,
    floor_is_set: asked !== undefined,
    wanted: above.plus(inner),
    skipped: skipped.plus(tip > 0 ? Ranges.span(tip + 1, floor - 1) : Ranges.NONE).minus(above),
  }
}
