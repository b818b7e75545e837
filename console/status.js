// Text from the chain is only ever set as textContent.

/** @import { Diagnosis } from '../src/server/operations/prober.js' */
/** @import { ConsoleDetails, Rule } from '../src/store/status/console-details.js' */
/** @import { Vitals } from '../src/store/status/vitals.js' */
/** @typedef {Diagnosis & ConsoleDetails & { vitals: Vitals }} Status What /console/status gives for a stored chain. */
/** @typedef {string | number | [text: string, classes: string]} Cell */

const SAMPLES = 120
const RATE_SAMPLES = 8
/** @type {{ at: number, tip: number, rate: number, head: number, lag: number }[]} */
const samples = []

/** @param {string} id */
export const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id))
/** @param {number} value */
const number = (value) => Math.round(value).toLocaleString('en-US')
/** @param {string | Date} value */
const time = (value) => new Date(value).toLocaleString([], { dateStyle: 'medium', timeStyle: 'medium' })

/** @param {Status} status */
export function showStatus(status) {
  const { vitals, endpoints, whitelist, backfilling, forks, decode_errors, consumers, problems, cluster } = status
  showFigures(vitals)
  showRanges(vitals, backfilling)
  fill('whitelist', 'Nothing is whitelisted', whitelist, ({ app_name, contract, actions, tables, history_ready }) => [
    app_name,
    [contract, 'code'],
    summaryOf(actions),
    summaryOf(tables),
    history_ready ? ['ready', 'badge good'] : ['filling', 'badge waiting'],
  ])
  const services = [
    ...endpoints.ship.map((one) => ({ ...one, service: 'SHiP' })),
    ...endpoints.rpc.map((one) => ({ ...one, service: 'RPC' })),
  ]
  fill('endpoints', 'No process is connected', services, ({ service, url, active, up, error = '' }) => [
    service,
    [url, 'code'],
    up ? (active ? ['in use', 'badge good'] : ['standing by', 'badge dim']) : [error, 'bad'],
  ])
  element('consumers-card').hidden = consumers.length === 0
  fill('consumers', 'None', consumers, ({ name, last_block, lag_blocks, running, rebuild }) => [
    name,
    last_block === null ? ['not begun', 'dim'] : number(last_block),
    number(lag_blocks),
    problems.some(({ task }) => task === name)
      ? ['held up', 'badge bad']
      : running
        ? rebuild
          ? [`rebuilding, ${number(rebuild.lag_blocks)} to go`, 'badge waiting']
          : ['running', 'badge good']
        : ['not running', 'badge dim'],
  ])
  element('workers-card').hidden = !cluster
  fill('workers', 'None', cluster?.workers ?? [], ({ name, shards, bytes, up }) => [
    [name, 'code'],
    shards,
    bytes === null ? ['unknown', 'dim'] : `${number(bytes / 1e6)} MB`,
    up ? ['up', 'badge good'] : ['down', 'badge bad'],
  ])
  fill('forks', 'None so far', forks, ({ happened_at, first_block, depth }) => [
    time(happened_at),
    number(first_block),
    depth,
  ])
  const ifNoErrors = decode_errors ? 'None in the latest blocks' : 'Unknown while a worker is down'
  fill('errors', ifNoErrors, decode_errors ?? [], ({ block_num, contract, name, decode_error }) => [
    number(block_num),
    [`${contract} ${name}`, 'code'],
    [decode_error, 'dim'],
  ])
}

/** @param {Status['problems']} problems */
export function showProblems(problems) {
  /** @type {(tag: string, textContent: string, className?: string) => HTMLElement} */
  const text = (tag, textContent, className = '') =>
    Object.assign(document.createElement(tag), { textContent, className })
  const section = /** @type {HTMLElement} */ (element('problems').cloneNode())
  section.hidden = problems.length === 0
  for (const { task, severity, cause, since, advice, host } of problems) {
    section.append(
      text('h2', `${severity}: ${task}`, severity === 'Error' ? 'bad' : 'waiting'),
      text('p', cause),
      text('p', `Since ${time(since)}${host ? `, on ${host}` : ''}. What to do: ${advice}.`, 'dim'),
    )
  }
  // Writing the same again would end a selection, and have a screen reader say it all once more.
  if (section.isEqualNode(element('problems'))) return
  element('problems').hidden = section.hidden
  element('problems').replaceChildren(...section.children)
}

/**
 * @param {Rule[]} rules
 * @returns {Cell}
 */
function summaryOf(rules) {
  const names = rules.map((rule) => (typeof rule === 'string' ? rule : (rule.action ?? rule.table)))
  return [names.includes('*') ? 'all' : names.join(', ') || 'none', 'dim']
}

/** @param {Vitals} vitals */
function showFigures({ last_block, head_block: head, lag_blocks: lag, irreversible_block }) {
  const [at, tip] = [performance.now(), last_block ?? 0]
  // A refresh out of turn would show as a spike.
  if (at - (samples.at(-1)?.at ?? Number.NEGATIVE_INFINITY) < 900) return
  const earlier = samples.at(-RATE_SAMPLES) ?? samples[0]
  const seconds = (at - (earlier?.at ?? at)) / 1000
  const rate = earlier ? Math.max(0, (tip - earlier.tip) / seconds) : 0
  const gain = earlier ? (earlier.lag - lag) / seconds : 0
  if (samples.push({ at, tip, rate, head, lag }) > SAMPLES) samples.shift()
  /** @type {[name: 'head' | 'lag' | 'rate', figure: string, note: string][]} */
  const figures = [
    ['head', number(head), `final up to ${number(irreversible_block)}`],
    ['lag', number(lag), lag > 100 && gain > 0 ? `blocks, about ${duration(lag / gain)} to go` : 'blocks behind'],
    ['rate', rate < 100 ? rate.toFixed(1) : number(rate), 'blocks a second'],
  ]
  for (const [name, figure, note] of figures) {
    element(name).textContent = figure
    element(`${name}-note`).textContent = note
    // The first sample has no rate.
    plot(
      /** @type {HTMLCanvasElement} */ (element(`${name}-plot`)),
      samples.slice(1).map((sample) => sample[name]),
      name !== 'head',
    )
  }
}

/** @param {number} seconds */
function duration(seconds) {
  if (seconds > 7200) return `${number(seconds / 3600)} h`
  return seconds > 120 ? `${number(seconds / 60)} min` : `${number(seconds)} s`
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {number[]} values
 * @param {boolean} fromZero
 */
function plot(canvas, values, fromZero) {
  const [width, height] = [canvas.clientWidth * 2, canvas.clientHeight * 2]
  const pen = Object.assign(canvas, { width, height }).getContext('2d')
  if (!pen) return
  const low = fromZero ? 0 : Math.min(...values)
  const spread = Math.max(...values, low + 1) - low
  for (const [index, value] of values.entries())
    pen.lineTo((index * width) / Math.max(values.length - 1, 1), height - 4 - ((value - low) * (height - 12)) / spread)
  const fillStyle = pen.createLinearGradient(0, 0, 0, height)
  fillStyle.addColorStop(0, '#4fd1b044')
  fillStyle.addColorStop(1, '#4fd1b000')
  Object.assign(pen, { strokeStyle: '#4fd1b0', fillStyle, lineWidth: 3, lineJoin: 'round' }).stroke()
  pen.lineTo(width, height)
  pen.lineTo(0, height)
  pen.fill()
}

/**
 * @param {Vitals} vitals
 * @param {Status['backfilling']} backfilling
 */
function showRanges({ first_block, last_block, floor_block, head_block, retained_floor, gaps }, backfilling) {
  const first = Math.min(floor_block || 1, first_block ?? head_block, ...gaps.map((gap) => gap.first_block))
  /** @param {number} blocks */
  const percent = (blocks) => `${(100 * blocks) / (head_block - first + 1)}%`
  /** @type {(className: string, from: number, to: number) => HTMLElement[]} */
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
  element('span').textContent = last_block
    ? `Blocks ${number(first)} to ${number(last_block)}, with ${gaps.length || 'no'} gap${gaps.length === 1 ? '' : 's'}`
    : 'No block is stored yet'
}

/**
 * Fills the body of a table. Rows that have not changed stay, so that they can be selected.
 * @template Item
 * @param {string} id
 * @param {string} ifEmpty
 * @param {Item[]} items
 * @param {(item: Item) => Cell[]} cellsOf
 */
function fill(id, ifEmpty, items, cellsOf) {
  const body = Object.assign(document.createElement('tbody'), { id })
  for (const cells of items.length > 0 ? items.map(cellsOf) : [[[ifEmpty, 'dim']]]) {
    const row = body.insertRow()
    for (const [textContent, className = ''] of cells.map((cell) => [cell].flat()))
      row.insertCell().append(Object.assign(document.createElement('span'), { textContent, className }))
  }
  const headings = element(id).closest('table')?.querySelectorAll('th') ?? []
  for (const cell of body.querySelectorAll('td')) {
    if (items.length === 0) cell.colSpan = headings.length
    // On a narrow screen, each cell is a line with its heading beside it.
    else cell.dataset.heading = headings[cell.cellIndex]?.textContent
  }
  if (!body.isEqualNode(element(id))) element(id).replaceWith(body)
}
