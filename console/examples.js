/** @import { Status } from './status.js' */
/** @typedef {{ kind: string, name: string, ofType?: Type }} Type */
/** @typedef {{ name: string, type: Type }} Field */
/** @typedef {(query: string) => Promise<{ __type?: { fields: Field[] } } | undefined>} Introspect */
/** @typedef {() => string | Promise<string>} Example Gives the text of a subscription. */

const FIELDS = 'fields { name type { kind name ofType { kind name ofType { kind name ofType { kind name } } } } }'
const LATEST_FIRST = 'order_by: { global_sequence: desc }'
const DEEPEST = 3

/** @param {string[]} lines */
const indented = (lines) => lines.map((line) => `  ${line}`)
/** @type {(start: string, lines: string[]) => string[]} */
const block = (start, lines) => [`${start} {`, ...indented(lines), '}']
/** @type {(type: Type) => Type} */
const named = (type) => (type.ofType ? named(type.ofType) : type)

/**
 * @param {string} name
 * @param {string} field
 * @param {string[]} options
 * @param {string[]} selection
 */
function subscription(name, field, options, selection) {
  const body = [`${field}(`, ...indented([...options, 'limit: 10']), ...block(')', selection)]
  return `${block(`subscription ${name}`, body).join('\n')}\n`
}

/**
 * Fills a <select> with examples for the whitelist.
 * @param {HTMLSelectElement} select
 * @param {Introspect} ask
 * @param {Status} status
 * @returns {Promise<Example>} Whichever is chosen when it is called.
 */
export async function offerExamples(select, ask, { vitals: { chain }, whitelist }) {
  /** @type {Map<HTMLOptionElement | undefined, Example>} */
  const texts = new Map()
  /** @type {(group: HTMLElement, label: string, text: Example) => unknown} */
  const offer = (group, label, text) => texts.set(group.appendChild(new Option(label)), text)
  /** @param {string} type */
  const fieldsOf = async (type) => (await ask(`{ __type(name: "${type}") { ${FIELDS} } }`))?.__type?.fields ?? []

  /**
   * @param {Field} field
   * @returns {Promise<string[]>}
   */
  async function selectionOf({ name, type }, depth = 0) {
    if (named(type).kind !== 'OBJECT') return [name]
    const inner = depth < DEEPEST ? await fieldsOf(named(type).name) : []
    const lines = (await Promise.all(inner.map((field) => selectionOf(field, depth + 1)))).flat()
    return lines.length > 0 ? block(name, lines) : []
  }

  /** @param {Field} root */
  async function typed({ name, type }) {
    const data = (await fieldsOf(named(type).name)).find((field) => field.name === 'data')
    const [order, key] = name.startsWith('rows_') ? [[], 'scope'] : [[LATEST_FIRST], 'block_num']
    return subscription(`_${name.split('__').at(-1)}`.replace(/^_(?!\d)/, ''), name, order, [
      key,
      ...(data ? await selectionOf(data) : []),
    ])
  }

  const roots = await fieldsOf('subscription_root')
  const onChain = `chain: { _eq: "${chain}" }`
  select.replaceChildren()
  for (const contract of new Set(whitelist.map((entry) => entry.contract))) {
    const [label, filter] = contract === '*' ? ['any contract', []] : [contract, [`contract: { _eq: "${contract}" }`]]
    const group = select.appendChild(Object.assign(document.createElement('optgroup'), { label }))
    const where = block('where:', [onChain, ...filter])
    /** @param {'actions' | 'tables'} rules */
    const has = (rules) => whitelist.some((entry) => entry.contract === contract && entry[rules].length > 0)
    if (has('actions'))
      offer(group, `Latest actions of ${label}`, () =>
        subscription('actions', 'actions', [...where, LATEST_FIRST], ['block_num', 'action', 'data']),
      )
    if (has('tables'))
      offer(group, `Rows of ${label}`, () =>
        subscription('rows', 'table_rows', where, ['table', 'scope', 'primary_key', 'data']),
      )
    const isTyped = new RegExp(`^(rows|actions)_${contract.replace(/\W/g, '_')}__.*(?<!_aggregate|_stream)$`)
    for (const root of roots.filter(({ name }) => isTyped.test(name))) offer(group, root.name, () => typed(root))
  }
  offer(select, 'The latest block', () =>
    subscription('tip', 'sync_status', [`where: { ${onChain} }`], ['last_block', 'irreversible_block']),
  )
  return () => texts.get(select.selectedOptions[0])?.() ?? ''
}
