import { readdirSync, realpathSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { type Document, isMap, isNode, isScalar, isSeq, LineCounter, parseAllDocuments } from 'yaml'
import { messageOf, UsageError } from '../runtime/errors.js'
import { nearest } from '../runtime/suggestions.js'
import { readTextFile } from '../runtime/text-files.js'
import { Field, type Path } from './field.js'
import { type Manifest, readManifest } from './manifest.js'
import { type Mapping, type OnPath, readMapping } from './mapping.js'

export interface MappingFiles {
  manifests: Manifest[]
  mappings: Mapping[]
}

/**
 * Reads every YAML file under a folder. A mistake is a UsageError with its file and line. No folder gives nothing.
 * `onPath` hears of each file and folder on which the outcome depends.
 */
export function loadMappingsFolder(folder: string, onPath: OnPath = () => {}): MappingFiles {
  const files: MappingFiles = { manifests: [], mappings: [] }
  const places = new Map<string, string>()
  const claim = (what: string, document: Field): void => {
    if (places.has(what)) document.fail(`${what} is also in ${places.get(what)}: keep one`)
    places.set(what, document.place)
  }
  for (const path of yamlFiles(folder, new Set(), onPath)) {
    for (const document of readDocuments(path)) {
      if (
        Object.keys(document.isMap ? (document.value as object) : {}).some((key) =>
          nearest(key, ['app_name', 'whitelist'], 2),
        )
      ) {
        const manifest = readManifest(document)
        claim(`the app ${manifest.appName}`, document)
        claim(`the app_id ${manifest.appId}`, document)
        files.manifests.push(manifest)
      } else {
        const mapping = readMapping(document, dirname(path), onPath)
        claim(`the mapping of ${mapping.contract} on ${mapping.chain}`, document)
        files.mappings.push(mapping)
      }
    }
  }
  return files
}

/** Hidden names are passed over: editors' leftovers, and the second copy that a Kubernetes mount has. */
function yamlFiles(path: string, seen: Set<string>, onPath: OnPath): string[] {
  const found = statSync(path, { throwIfNoEntry: false })
  const isYaml = /\.ya?ml$/i.test(path)
  if (!found?.isFile() || isYaml) onPath(path)
  if (!found || seen.has(realpathSync(path))) return []
  seen.add(realpathSync(path))
  if (!found.isDirectory()) return isYaml ? [path] : []
  return readdirSync(path)
    .sort()
    .flatMap((name) => (name.startsWith('.') ? [] : yamlFiles(join(path, name), seen, onPath)))
}

function readDocuments(path: string): Field[] {
  const lineCounter = new LineCounter()
  const placeOf = (offset: number): string => `${path}:${lineCounter.linePos(offset).line}`
  const text = readTextFile(path).replaceAll('\u00a0', ' ')
  const documents = [...parseAllDocuments(text, { schema: 'failsafe', merge: true, prettyErrors: false, lineCounter })]
  return documents.flatMap((document) => {
    const [error] = document.errors
    if (error)
      throw new UsageError(`${placeOf(error.pos[0])}: this is not valid YAML: ${error.message}${hintFor(error, text)}`)
    const locate = (steps: Path): string => placeOf(offsetOf(document, steps))
    try {
      const field = new Field(document.toJS(), locate)
      return field.isAbsent ? [] : field
    } catch (error) {
      throw new UsageError(`${locate([])}: this is not valid YAML: ${messageOf(error)}`)
    }
  })
}

function hintFor(error: Error, text: string): string {
  if (/^```/m.test(text)) return ' (delete the ``` lines around it)'
  return /alias/i.test(error.message) ? " (write * in quotes, as '*')" : ''
}

/** Where a path's last key or item stands, or else the nearest one around it. */
function offsetOf(document: Document.Parsed, path: Path): number {
  let node: unknown = document.contents
  let offset = document.contents?.range[0] ?? 0
  for (const step of path) {
    const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && key.value === step) : undefined
    node = isSeq(node) ? node.items[Number(step)] : pair?.value
    const start = pair?.key ?? node
    if (isNode(start) && start.range) offset = start.range[0]
  }
  return offset
}
