import { element, showStatus } from './status.js'

const [secret, examples, frame] = ['secret', 'examples', 'graphql-view'].map(element)
const headers = () => (secret.value ? { authorization: `Bearer ${secret.value}` } : {})

function examplesFor(chain, whitelist) {
  const fields = { actions: 'block_num action data', table_rows: 'table scope primary_key data' }
  const latest = (relation, contract, order) =>
    `subscription {\n  ${relation}(\n    where: {chain: {_eq: "${chain}"}${contract === '*' ? '' : `, contract: {_eq: "${contract}"}`}}\n    ${order}limit: 10\n  ) { ${fields[relation]} }\n}\n`
  return [
    ...whitelist.flatMap(({ contract, actions, tables }) => [
      ...(actions.length > 0
        ? [[`Latest actions of ${contract}`, latest('actions', contract, 'order_by: {global_sequence: desc}, ')]]
        : []),
      ...(tables.length > 0 ? [[`Rows of ${contract}`, latest('table_rows', contract, '')]] : []),
    ]),
    ['Latest block', 'subscription {\n  sync_status { chain last_block irreversible_block }\n}\n'],
  ]
}

async function refresh() {
  const say = (textContent, className) => Object.assign(element('state'), { textContent, className })
  try {
    const status = await (await fetch('/console/status', { headers: headers() })).json()
    if (!status.vitals) return say(status.errors?.[0].message ?? status.error ?? 'Nothing is indexed yet', 'bad')
    const { chain, has_syncer } = status.vitals
    say(`● ${chain} ${has_syncer ? 'is being indexed' : 'has no indexer'}`, has_syncer ? 'good' : 'waiting')
    showStatus(status)
    if (examples.length === 0)
      examples.append(...examplesFor(chain, status.whitelist).map(([name, query]) => new Option(name, query)))
  } catch {
    say('The server does not answer', 'bad')
  }
}

function showView({ reload = false } = {}) {
  const isGraphql = location.hash === '#graphql'
  element('status-view').hidden = isGraphql
  frame.hidden = examples.hidden = !isGraphql
  for (const link of document.querySelectorAll('nav a'))
    link.ariaCurrent = String((link.hash === '#graphql') === isGraphql)
  if (reload) frame.removeAttribute('src')
  if (isGraphql && !frame.src) frame.src = `/console/graphiql?${new URLSearchParams({ query: examples.value })}`
}

// The page in the frame calls this.
window.mountGraphiql = (graphiql, root, options) =>
  graphiql.renderYogaGraphiQL(root, {
    ...options,
    forcedTheme: 'dark',
    additionalHeaders: headers(),
    headers: secret.value ? JSON.stringify(headers()) : undefined,
  })

secret.value = sessionStorage.getItem('secret') ?? ''
secret.addEventListener('change', async () => {
  sessionStorage.setItem('secret', secret.value)
  await refresh()
  showView({ reload: true })
})
examples.addEventListener('change', () => showView({ reload: true }))
addEventListener('hashchange', () => showView())
await refresh()
showView()
setInterval(() => document.hidden || refresh(), 1000)
