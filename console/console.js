import { offerExamples } from './examples.js'
import { element, showProblems, showStatus } from './status.js'

/** @import { Example, Introspect } from './examples.js' */
/** @import { Status } from './status.js' */
/** @typedef {Partial<Status> & { errors?: [{ message: string }] }} Answer Whatever /console/status may give. */

const REFRESH_MS = 1000
// On a phone, the result goes under the query, and a side panel takes the place of both.
const GRAPHIQL_STYLE = `
  .graphiql-container { --color-base: 215, 35%, 7% !important; --color-primary: 165, 55%, 38% !important }
  @media (max-width: 560px) {
    .graphiql-container { --sidebar-width: 44px !important }
    .graphiql-container .graphiql-sidebar { padding: 0 !important }
    .graphiql-container .graphiql-sessions { margin: 0 !important }
    .graphiql-container #graphiql-session { flex-direction: column }
    .graphiql-container :is(.graphiql-editors, .graphiql-response) { flex: 1 1 0 !important; min-height: 0 }
    .graphiql-container :is(.graphiql-horizontal-drag-bar, .graphiql-logo) { display: none !important }
    .graphiql-container .graphiql-plugin { flex: 1 0 calc(100vw - 76px) !important }
  }`
const secret = /** @type {HTMLInputElement} */ (element('secret'))
const examples = /** @type {HTMLSelectElement} */ (element('examples'))
const frame = /** @type {HTMLIFrameElement} */ (element('graphql-view'))

/** @type {Status | undefined} The latest that had a chain in it. Undefined while access is refused. */
let status
/** @type {Promise<Example> | undefined} */
let offered
/** @type {string | undefined} */
let query

/** @type {(text: string) => Record<string, string>} The admin secret passes under this name too. */
const credentials = (text) => Object.fromEntries(text ? [['x-chaingraph-api-key', text]] : [])
// An HTTP header holds only bytes.
const headers = () => credentials(String.fromCharCode(...new TextEncoder().encode(secret.value.trim())))

/** @type {Introspect} */
async function ask(query) {
  const response = await fetch('/v1/graphql', { method: 'POST', headers: headers(), body: JSON.stringify({ query }) })
  return (await response.json()).data
}

/**
 * @param {string} textContent
 * @param {string} className
 */
function showState(textContent, className, advice = '') {
  Object.assign(element('state'), { textContent, className: `badge ${className}` })
  element('notice-title').textContent = textContent
  element('notice-text').textContent = advice
}

async function refresh() {
  const response = await fetch('/console/status', { headers: headers(), signal: AbortSignal.timeout(15_000) }).catch(
    () => {},
  )
  /** @type {Answer | undefined} */
  const answer = await response?.json().catch(() => {})
  element('status-view').classList.toggle('stale', !answer?.vitals)
  if (response?.status === 401) {
    status = undefined
    if (secret.value) showState('Access is refused', 'bad', `The server says: ${answer?.errors?.[0].message}.`)
    else
      showState('A secret is needed', 'waiting', 'Enter ADMIN_SECRET or an API key above. It is kept only in this tab.')
  } else if (!answer) {
    showState('The server does not answer', 'bad', 'This page keeps trying.')
  } else if (answer.errors || answer.error) {
    showState(
      answer.error ? 'Postgres does not answer' : 'The status cannot be read',
      'bad',
      answer.error ?? answer.errors?.[0].message,
    )
  } else if (!answer.vitals) {
    showState('Nothing is indexed yet', 'waiting', 'No indexer has reached a node of this chain.')
  } else {
    status = /** @type {Status} */ (answer)
    showState(...stateOf(status))
  }
  showProblems(answer?.problems ?? [])
  showView()
  if (status && status === answer) showStatus(status)
}

/**
 * @param {Status} status
 * @returns {[text: string, className: string]}
 */
function stateOf({ vitals: { chain, syncer }, endpoints, problems }) {
  if (syncer && !endpoints.ship.some(({ up }) => up)) return [`${chain} has no node`, 'bad']
  if (problems.some(({ severity }) => severity === 'Error')) return [`${chain} is not being indexed`, 'bad']
  if (!syncer) return [`${chain} has no indexer`, 'waiting']
  if (problems.length === 0) return [`Indexing ${chain}`, 'good']
  return [`Indexing ${chain}, with ${problems.length} problem${problems.length === 1 ? '' : 's'}`, 'waiting']
}

function showView() {
  const isGraphql = location.hash === '#graphql'
  for (const link of document.querySelector('nav')?.querySelectorAll('a') ?? [])
    link.ariaCurrent = String((link.hash === '#graphql') === isGraphql)
  element('notice').hidden = status !== undefined
  element('status-view').hidden = !status || isGraphql
  frame.hidden = examples.hidden = !status || !isGraphql
  if (!status || !isGraphql || offered) return
  offered = offerExamples(examples, ask, status)
  loadExample().catch(() => {
    offered = undefined
  })
}

async function loadExample() {
  if (!offered) return
  query = await (await offered)()
  frame.src = '/console/graphiql'
}

/**
 * The page in the frame calls this. The query opens in a tab of its own, beside those that the user has kept.
 * @param {{ renderYogaGraphiQL(root: HTMLElement, options: object): void }} graphiql
 * @param {HTMLElement} root
 * @param {object} options
 */
function mountGraphiql(graphiql, root, options) {
  root.ownerDocument.head.append(Object.assign(document.createElement('style'), { textContent: GRAPHIQL_STYLE }))
  // With forcedTheme alone, the editors of a first visit keep their light colours.
  localStorage.setItem('graphiql:theme', 'dark')
  graphiql.renderYogaGraphiQL(root, {
    ...options,
    query,
    forcedTheme: 'dark',
    shouldPersistHeaders: false,
    defaultEditorToolsVisibility: false,
    additionalHeaders: headers(),
    connectionParams: { headers: credentials(secret.value.trim()) },
  })
}

Object.assign(window, { mountGraphiql })
secret.value = sessionStorage.getItem('secret') ?? ''
secret.addEventListener('change', () => {
  sessionStorage.setItem('secret', secret.value)
  offered = undefined
  refresh()
})
examples.addEventListener('change', loadExample)
addEventListener('hashchange', showView)

for (let isFirst = true; ; isFirst = false) {
  if (isFirst || !document.hidden) await refresh()
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS))
}
