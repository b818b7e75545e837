// The page of /v2/docs. It is made from the OpenAPI description, and text is only ever set as textContent.

/** @import { Schema } from '../src/hyperion/api/schema.js' */
/** @typedef {{ 'application/json': { schema: Schema & { additionalProperties?: Schema } } }} Content */
/** @typedef {{ name: string, description?: string, required?: boolean, schema: Schema }} Parameter */
/**
 * @typedef {object} Operation
 * @property {string[]} tags
 * @property {string} summary
 * @property {string} description
 * @property {Parameter[]} [parameters]
 * @property {{ content: Content }} [requestBody]
 * @property {Record<string, { description: string, content: Content }>} responses
 */
/** @typedef {Operation & { path: string, method: string }} Route */

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id))

/** @type {(tag: string, className: string, ...children: (string | Node)[]) => HTMLElement} */
function make(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className })
  made.append(...children)
  return made
}

/** @param {string} text Markdown, in which only code is marked. */
const prose = (text) => text.split('`').map((part, index) => (index % 2 ? make('code', '', part) : part))

/** @type {(route: Route) => Parameter[]} */
function parametersOf({ parameters = [], requestBody }) {
  const body = requestBody?.content['application/json'].schema
  if (!body) return parameters
  const named = Object.entries(body.properties ?? {}).map(([name, schema]) => ({
    name,
    schema,
    description: schema.description,
    required: body.required?.includes(name),
  }))
  const others = body.additionalProperties
  return others ? [...named, { name: 'filters', description: others.description, schema: { type: 'object' } }] : named
}

/** @param {Parameter} parameter */
function fieldFor({ name, description = '', required = false, schema }) {
  const choices = schema.type === 'boolean' ? ['true', 'false'] : schema.enum
  const usual = schema.type === 'object' ? 'key=value&key=value' : String(schema.default ?? '')
  const input = choices
    ? make('select', '', new Option(usual && `(${usual})`, ''), ...choices.map((one) => new Option(String(one))))
    : Object.assign(make('input', ''), { placeholder: usual, spellcheck: false, autocapitalize: 'none' })
  Object.assign(input, { name, required, value: schema.examples?.[0] ?? '' })
  const title = make('span', 'code', name, required ? make('span', 'waiting', ' *') : '')
  return make('label', 'row', title, input, make('small', '', ...prose(description)))
}

/** @type {(schema: Schema) => string} */
const typeOf = ({ type = 'any', anyOf, items }) =>
  anyOf ? anyOf.map(typeOf).join(' or ') : items ? `${typeOf(items)}[]` : [type].flat().join(' or ')

/** @type {(schema: Schema, depth?: number) => HTMLElement[]} */
function shapeOf({ items, properties = {}, required = [] }, depth = 0) {
  if (items) return shapeOf(items, depth)
  return Object.entries(properties).flatMap(([name, schema]) => {
    const title = make('span', 'code', name, required.includes(name) ? '' : make('small', '', ' (sometimes)'))
    title.style.paddingLeft = `${depth * 16}px`
    const row = make(
      'div',
      'row',
      title,
      make('span', 'good', typeOf(schema)),
      make('small', '', ...prose(schema.description ?? '')),
    )
    return [row, ...shapeOf(schema, depth + 1)]
  })
}

/** @param {Route} route */
function show(route) {
  const { path, method, summary, description, responses } = route
  const { 200: answer, ...errors } = responses
  for (const link of element('routes').querySelectorAll('a')) link.ariaCurrent = String(link.hash === `#${path}`)
  element('title').replaceChildren(make('span', 'badge good', method), path)
  element('description').replaceChildren(make('strong', '', summary.replace(/\.?$/, '. ')), ...prose(description))
  element('fields').replaceChildren(...parametersOf(route).map(fieldFor))
  element('shape').replaceChildren(...shapeOf(answer?.content['application/json'].schema ?? {}))
  element('errors').replaceChildren(
    ...Object.entries(errors).map(([status, { description }]) =>
      make('div', 'row', make('span', 'code', status), make('small', '', ...prose(description))),
    ),
  )
  element('result').hidden = true
}

/** @type {(route: Route) => [string, unknown][]} What the form holds. */
function valuesFor(route) {
  const form = new FormData(/** @type {HTMLFormElement} */ (element('request')))
  return parametersOf(route).flatMap(({ name, schema: { type } }) => {
    const text = String(form.get(name))
    if (text === '') return []
    if (type === 'object') return [...new URLSearchParams(text)]
    const isLiteral = type === 'boolean' || (type === 'integer' && /^(0|-?[1-9]\d{0,14})$/.test(text))
    return [/** @type {[string, unknown]} */ ([name, isLiteral ? JSON.parse(text) : text])]
  })
}

/** @param {string} text */
const shellWord = (text) => `'${text.replaceAll("'", `'\\''`)}'`

/** @type {(route: Route, signal: AbortSignal) => Promise<void>} */
async function send(route, signal) {
  const values = valuesFor(route)
  const url = new URL(route.path, location.href)
  const body = route.method === 'POST' ? JSON.stringify(Object.fromEntries(values)) : null
  if (!body) for (const [key, value] of values) url.searchParams.append(key, String(value))
  // An HTTP header holds only bytes.
  const key = new TextEncoder().encode(/** @type {HTMLInputElement} */ (element('secret')).value.trim())
  const headers = key.length > 0 ? { 'x-chaingraph-api-key': String.fromCharCode(...key) } : undefined
  /** @type {(textContent: string, tone: string, answer: string) => void} */
  const report = (textContent, tone, answer) => {
    if (signal.aborted) return
    Object.assign(element('status'), { textContent, className: `badge ${tone}` })
    element('answer').textContent = answer
    element('result').hidden = false
    element('result').scrollIntoView({ block: 'nearest' })
  }
  element('command').textContent = `curl ${shellWord(url.href)}${body ? ` -d ${shellWord(body)}` : ''}`
  report('waiting', 'waiting', '')
  try {
    const response = await fetch(url, { method: route.method, headers, body, signal })
    report(String(response.status), response.ok ? 'good' : 'bad', JSON.stringify(await response.json(), null, 2))
  } catch (error) {
    report('no answer', 'bad', String(error))
  }
}

/** @type {{ info: { version: string, description: string }, paths: Record<string, Record<string, Operation>> }} */
const { info, paths } = await (await fetch('/v2/docs/json')).json()
/** @type {Route[]} Each with its usual method. */
const routes = Object.entries(paths).flatMap(([path, methods]) =>
  Object.entries(methods)
    .slice(0, 1)
    .map(([method, operation]) => ({ ...operation, path, method: method.toUpperCase() })),
)
const chosen = () => /** @type {Route} */ (routes.find(({ path }) => location.hash === `#${path}`) ?? routes[0])
let sending = new AbortController()

element('state').textContent = `shipgraph ${info.version}`
element('about').textContent = info.description
for (const group of new Set(routes.flatMap(({ tags }) => tags))) {
  const links = routes
    .filter(({ tags }) => tags.includes(group))
    .map(({ path, summary }) =>
      Object.assign(make('a', '', path.slice(group.length + 2)), { href: `#${path}`, title: summary }),
    )
  element('routes').append(make('h2', '', `/${group}`), ...links)
}
element('request').addEventListener('submit', (event) => {
  event.preventDefault()
  sending.abort()
  sending = new AbortController()
  void send(chosen(), sending.signal)
})
addEventListener('hashchange', () => {
  sending.abort()
  show(chosen())
})
show(chosen())
