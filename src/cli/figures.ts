export const count = (value: number): string => Math.round(value).toLocaleString('en-US')

export function duration(seconds: number): string {
  const [size, unit] = (
    [
      [86400, 'd'],
      [3600, 'h'],
      [60, 'min'],
    ] as const
  ).find(([size]) => seconds >= 2 * size) ?? [1, 's']
  return `${Math.ceil(seconds / size)} ${unit}`
}

export function size(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3))
  return `${(bytes / 1000 ** power).toFixed(power === 0 ? 0 : 1)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`
}

const WINDOW_MS = 5000

/** How fast a figure has grown over the last few seconds. */
export class Rate {
  private readonly samples: { at: number; value: number }[] = []

  /** Returns the growth a second. */
  update(value: number): number {
    const at = performance.now()
    this.samples.push({ at, value })
    while (this.samples.length > 2 && at - (this.samples[0]?.at ?? at) > WINDOW_MS) this.samples.shift()
    const [oldest = { at, value }] = this.samples
    return at > oldest.at ? Math.max(0, ((value - oldest.value) * 1000) / (at - oldest.at)) : 0
  }
}
