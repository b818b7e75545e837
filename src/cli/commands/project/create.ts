// Makes a project from the folder starter/. No shipgraph is published, and the one that runs may be a checkout that
// changes or a cache that npx clears. So it packs itself into the project, which then stands alone.
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { basename, dirname, join, relative, resolve, sep } from 'node:path'
import { gzipSync } from 'node:zlib'
import { createTar } from 'nanotar'
import { messageOf, UsageError } from '../../../runtime/errors.js'
import { printable } from '../../../runtime/redact.js'
import { PACKAGE_FOLDER } from '../../project-files.js'

/** Vite takes the first three for parts of a URL or a pattern, and npm cannot put a folder with a colon on the PATH. */
const BREAKS_TOOLS = process.platform === 'win32' ? /[#?*]/ : /[#?*:]/
const LONGEST_NAME = 214

export function create(folder: string): void {
  const target = resolve(folder)
  refuseUnlessEmpty(target)
  const files = projectFiles(packageName(basename(target)))
  try {
    for (const [path, content] of files) {
      mkdirSync(dirname(join(target, path)), { recursive: true })
      writeFileSync(join(target, path), content, { flag: 'wx', mode: path === '.env' ? 0o600 : 0o644 })
    }
  } catch (error) {
    throw new UsageError(`the project cannot be written to ${target}: ${messageOf(error)}`)
  }
  process.stdout.write(`${nextSteps(folder, target).map(printable).join('\n')}\n`)
}

function refuseUnlessEmpty(target: string): void {
  if (!existsSync(target)) return
  if (!statSync(target).isDirectory()) throw new UsageError(`${target} is a file: name a new or an empty folder`)
  const [entry] = readdirSync(target)
  if (entry) throw new UsageError(`${target} is not empty, since it has ${entry}: name a new or an empty folder`)
}

/** A name that npm takes, and that is not that of a dependency. */
function packageName(folderName: string): string {
  const words =
    folderName
      .normalize('NFKD')
      .replace(/\p{M}/gu, '')
      .toLowerCase()
      .match(/[a-z0-9]+/g) ?? []
  const name = words.join('-').slice(0, LONGEST_NAME)
  return name && name !== 'shipgraph' ? name : 'shipgraph-app'
}

function projectFiles(name: string): Map<string, Buffer | string> {
  const template = (path: string): Buffer => readFileSync(join(PACKAGE_FOLDER, 'starter', path))
  const files = new Map<string, Buffer | string>()
  for (const file of packagedFiles('starter')) {
    const path = relative('starter', file)
    // npm leaves a file called .gitignore out of a package.
    files.set(path === '_gitignore' ? '.gitignore' : path, template(path))
  }
  return files
    .set('package.json', `${JSON.stringify({ ...JSON.parse(String(template('package.json'))), name }, null, 2)}\n`)
    .set('.env', template('.env.example'))
    .set('vendor/shipgraph.tgz', packSelf())
}

/** What `npm pack` gives, but with no npm, which would try to build a copy that has no sources. */
function packSelf(): Buffer {
  const read = (path: string): Buffer => readFileSync(join(PACKAGE_FOLDER, path))
  const manifest: { files: string[] } = JSON.parse(String(read('package.json')))
  const entries = ['README.md', 'LICENSE', ...manifest.files]
    .flatMap(packagedFiles)
    .map((path) => ({ name: `package/${path.replaceAll(sep, '/')}`, data: read(path) }))
  // The scripts are for a checkout, and npm would ask the user to approve one of them.
  const data = Buffer.from(JSON.stringify({ ...manifest, scripts: undefined }, null, 2))
  entries.push({ name: 'package/package.json', data })
  return gzipSync(createTar(entries, { attrs: { mode: '644' } }))
}

/** The files at or under a path of the package. The Docker image lacks some, such as the manual. */
function packagedFiles(path: string): string[] {
  const found = statSync(join(PACKAGE_FOLDER, path), { throwIfNoEntry: false })
  if (!found?.isDirectory()) return found ? [path] : []
  return readdirSync(join(PACKAGE_FOLDER, path)).flatMap((name) => packagedFiles(join(path, name)))
}

function nextSteps(folder: string, target: string): string[] {
  // `npm run` changes to the folder of its package, which may not be where the user is.
  const here = process.env.INIT_CWD ?? process.cwd()
  const path = resolve(here, folder) === target && !folder.startsWith('-') ? folder : target
  const [oddity] = BREAKS_TOOLS.exec(target) ?? []
  return [
    `Made a project in ${target}. Next:`,
    '',
    ...(target === here ? [] : [`  cd ${quoted(path)}`]),
    '  npm install',
    '  npm run dev',
    '',
    'That runs the app on a simulated chain. README.md shows how to change it, and how to use a real chain.',
    ...(oddity ? [`npm and Vite may fail in a path with "${oddity}". If they do, rename or move the folder.`] : []),
  ]
}

function quoted(path: string): string {
  if (/^[\w./-]+$/.test(path)) return path
  return process.platform === 'win32' ? `"${path}"` : `'${path.replaceAll("'", `'\\''`)}'`
}
