// Text from the chain is only ever set as textContent.

const SAMPLES = 120
const samples = []
export const element = (id) => document.getElementById(id)
const number = (value) => Math.round(value).toLocaleString('en-US')

export function showStatus({ vitals, whitelist, backfilling, forks, decode_errors }) {
  const [at, tip] = [performance.now(), vitals.last_block ?? 0]
  const earlier = samples.at(-5) ?? samples[0]
  const rate = earlier ? Math.max(0, ((tip - earlier.tip) * 1000) / (at - earlier.at)) : 0
  if (samples.push({ at, tip, rate, head: vitals.head_block, lag: vitals.lag_blocks }) > SAMPLES) samples.shift()
  for (const name of ['head', 'lag', 'rate']) {
    element(name).textContent = name === 'rate' ? rate.toFixed(1) : number(samples.at(-1)[name])
    plot(
      element(`${name}-plot`),
      samples.map((sample) => sample[name]),
      name !== 'head',
    )
  }
  showRanges(vitals, backfilling)
  fill(
    'whitelist',
    whitelist.map((entry) => [
      entry.app_name,
      entry.contract,
      entry.history_ready ? ['ready', 'good'] : ['filling', 'waiting'],
    ]),
  )
  const endpoints = (kind, all = []) =>
    all.map(({ url, active, up, error }) => [
      kind,
      url,
      up ? [active ? 'in use' : 'standing by', 'good'] : [error, 'bad'],
    ])
  fill('endpoints', [...endpoints('SHiP', vitals.endpoints.ship), ...endpoints('RPC', vitals.endpoints.rpc)])
  fill(
    'forks',
    forks.map((fork) => [
      new Date(fork.happened_at).toLocaleTimeString(),
      `at block ${number(fork.first_block)}`,
      `${fork.depth} dropped`,
    ]),
  )
  fill(
    'errors',
    decode_errors.map((error) => [number(error.block_num), `${error.contract} ${error.name}`, error.decode_error]),
  )
}

function plot(canvas, values, fromZero) {
  const [width, height] = [canvas.clientWidth * 2, canvas.clientHeight * 2]
  const pen = Object.assign(canvas, { width, height }).getContext('2d')
  const low = fromZero ? 0 : Math.min(...values)
  const spread = Math.max(...values, low + 1) - low
  for (const [index, value] of values.entries())
    pen.lineTo((index * width) / Math.max(values.length - 1, 1), height - 4 - ((value - low) * (height - 12)) / spread)
  Object.assign(pen, { strokeStyle: '#4fd1b0', fillStyle: '#4fd1b022', lineWidth: 3 }).stroke()
  pen.lineTo(width, height)
  pen.lineTo(0, height)
  pen.fill()
}

function showRanges(
  { first_block, last_block, floor_block, head_block, irreversible_block, retained_floor, gaps },
  backfilling,
) {
  const first = Math.min(floor_block ?? 1, first_block ?? head_block, ...gaps.map((gap) => gap.first_block))
  const percent = (blocks) => `${(100 * blocks) / (head_block - first + 1)}%`
  const bar = (className, from, to) => {
    if (to < from) return []
    const part = Object.assign(document.createElement('div'), { className, title: `${number(from)} to ${number(to)}` })
    Object.assign(part.style, { left: percent(from - first), width: percent(to - from + 1) })
    return [part]
  }
  element('ranges').replaceChildren(
    ...bar('stored', first, last_block ?? 0),
    ...bar('pruned', first, retained_floor - 1),
    ...gaps.flatMap((gap) => bar(gap.reason === 'skipped' ? 'pruned' : 'missing', gap.first_block, gap.last_block)),
    ...backfilling.flatMap((job) => bar('backfilling', job.first_block, job.last_block)),
  )
  element('span').textContent =
    `Blocks ${number(first)} to ${number(last_block ?? 0)}, final up to ${number(irreversible_block)}`
}

/** A cell is its text, or its text and a class. */
function fill(id, rows) {
  const table = element(id)
  table.replaceChildren()
  for (const cells of rows.length > 0 ? rows : [[['None', 'none']]]) {
    const row = table.insertRow()
    for (const [textContent, className = ''] of cells.map((cell) => [cell].flat()))
      Object.assign(row.insertCell(), { textContent, className })
  }
}
