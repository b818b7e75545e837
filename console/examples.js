const FIELDS = 'fields { name type { kind name ofType { kind name ofType { kind name ofType { kind name } } } } }'
const LATEST_FIRST = 'order_by: { global_sequence: desc }'
const DEEPEST = 3

const indented = (lines) => lines.map((line) => `  ${line}`)
const block = (start, lines) => [`${start} {`, ...indented(lines), '}']
const named = (type) => (type.ofType ? named(type.ofType) : type)

function subscription(name, field, options, selection) {
  const body = [`${field}(`, ...indented([...options, 'limit: 10']), ...block(')', selection)]
  return `${block(`subscription ${name}`, body).join('\n')}\n`
}

/** Fills a <select> with examples for the whitelist. Returns a function that gives the text of the chosen one. */
export async function offerExamples(select, ask, { vitals: { chain }, whitelist }) {
  const texts = new Map()
  const offer = (group, label, text) => texts.set(group.appendChild(new Option(label)), text)
  const fieldsOf = async (type) => (await ask(`{ __type(name: "${type}") { ${FIELDS} } }`))?.__type?.fields ?? []

  async function selectionOf({ name, type }, depth = 0) {
    if (named(type).kind !== 'OBJECT') return [name]
    const inner = depth < DEEPEST ? await fieldsOf(named(type).name) : []
    const lines = (await Promise.all(inner.map((field) => selectionOf(field, depth + 1)))).flat()
    return lines.length > 0 ? block(name, lines) : []
  }

  async function typed({ name, type }) {
    const data = (await fieldsOf(named(type).name)).find((field) => field.name === 'data')
    const [order, key] = name.startsWith('rows_') ? [[], 'scope'] : [[LATEST_FIRST], 'block_num']
    return subscription(`_${name.split('__').at(-1)}`.replace(/^_(?!\d)/, ''), name, order, [
      key,
      ...(await selectionOf(data)),
    ])
  }

  const roots = await fieldsOf('subscription_root')
  const onChain = `chain: { _eq: "${chain}" }`
  select.replaceChildren()
  for (const contract of new Set(whitelist.map((entry) => entry.contract))) {
    const [label, filter] = contract === '*' ? ['any contract', []] : [contract, [`contract: { _eq: "${contract}" }`]]
    const group = select.appendChild(Object.assign(document.createElement('optgroup'), { label }))
    const where = block('where:', [onChain, ...filter])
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
  return () => texts.get(select.selectedOptions[0])()
}
