import { readFileSync } from 'node:fs'
import { Ajv2020 } from 'ajv/dist/2020.js'
import { expect } from 'vitest'
import { answerSchema } from '../../src/hyperion/api/answer.js'
import { NODE_ERROR, V2_ERROR } from '../../src/hyperion/api/errors.js'
import { HEALTH } from '../../src/hyperion/health.js'
import { ROUTES } from '../../src/hyperion/routes.js'
import { hyperionPreset } from '../../src/whitelist/hyperion-preset.js'
import { startApiOn } from './in-process.js'
import { testReplay } from './node/recordings.js'
import { sharedPath } from './outside.js'
import { migratedTemplate, template, testDatabase } from './postgres/databases.js'
import { beforeSuite, indexRecording } from './served.js'

const ajv = new Ajv2020({ allowUnionTypes: true })
const validators = new Map()

function validatorOf(schema) {
  const text = JSON.stringify(schema)
  if (!validators.has(text)) validators.set(text, ajv.compile(JSON.parse(text)))
  return validators.get(text)
}

/** Requests to the server at `origin()`. Each answer is checked against its route's schema. */
export function hyperionClient(origin) {
  async function request(path, init = {}) {
    const response = await fetch(origin() + path, init)
    const body = await response.json()
    const route = [...ROUTES, HEALTH].find((one) => one.path === path.split('?')[0])
    if (route) {
      const error = route.path.startsWith('/v1/') ? NODE_ERROR : V2_ERROR
      const validate = validatorOf(response.ok ? answerSchema(route) : error)
      expect(validate(body) ? [] : validate.errors, `the schema of ${route.path}`).toEqual([])
    }
    return { status: response.status, headers: response.headers, body }
  }
  return {
    request,
    get: (path, query?) => request(query ? `${path}?${new URLSearchParams(query)}` : path),
    post: (path, body) => request(path, { method: 'POST', body: JSON.stringify(body) }),
  }
}

/** What `init --preset hyperion` writes, as one file. */
export function presetFile(chain = 'l1') {
  const { manifest, mappings } = hyperionPreset(chain)
  return [manifest, ...mappings].map((document) => JSON.stringify(document)).join('\n---\n')
}

/**
 * The API on a copy of a recording that was indexed with the preset, for all the tests of a suite. With `node`, the recording's
 * replay is its RPC node. It has `origin`, `query`, `url`, and the requests of `hyperionClient`.
 */
export function serveHyperion({ recording = 'accounts', node = false, env = {} } = {}) {
  const served = hyperionClient(() => served.origin)
  beforeSuite(async (cleanUp) => {
    const fill = (url) => indexRecording(url, recording, cleanUp, {}, presetFile())
    const copyOf = template(`hyperion_${recording}`, fill, await migratedTemplate())
    Object.assign(served, await testDatabase({ copyOf }, cleanUp))
    if (node) served.node = await testReplay(recording, {}, cleanUp)
    const settings = { MAX_REQUESTS_PER_SECOND: '100000', ...(node && { RPC_URL: served.node.rpcUrl }), ...env }
    Object.assign(served, await startApiOn(served.url, settings, cleanUp))
  }, 600_000)
  return served
}

/** A recorded exchange with a real server, such as 'v2-get_actions': its `request`, `status` and `response`. */
export const sample = (name) => JSON.parse(readFileSync(sharedPath('public-data', 'hyperion', `${name}.json`), 'utf8'))

const typeOf = (value) => (value === null ? 'null' : Array.isArray(value) ? 'array' : typeof value)

/** The JSON types at each path, such as `actions[].act.name`. The items of a list are taken together. */
function typesIn(value, path = '', types = new Map()) {
  types.set(path, (types.get(path) ?? new Set()).add(typeOf(value)))
  if (Array.isArray(value)) for (const item of value) typesIn(item, `${path}[]`, types)
  else if (typeOf(value) === 'object')
    for (const [key, inner] of Object.entries(value)) typesIn(inner, path ? `${path}.${key}` : key, types)
  return types
}

/**
 * The fields of a recorded answer that `answer` lacks, or has with another JSON type. An empty list lacks the fields of
 * its items. What is inside the paths of `opaque`, such as a contract's data, is not compared.
 */
export function differencesFromSample(name, answer, opaque = []) {
  const ours = typesIn(answer)
  const found = []
  const isInside = (path, outer) => path.startsWith(`${outer}.`) || path.startsWith(`${outer}[`)
  const passed = [...opaque]
  for (const [path, types] of typesIn(sample(name).response)) {
    if (passed.some((outer) => isInside(path, outer))) continue
    const others = [...(ours.get(path) ?? [])].filter((type) => !types.has(type))
    if (ours.has(path) && others.length === 0) continue
    found.push(ours.has(path) ? `${path} is ${others.join()}, not ${[...types].join()}` : `${path} is missing`)
    passed.push(path)
  }
  return found
}
