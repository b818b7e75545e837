// Lets `npm start`, `npm test` and `npm pack` work in a fresh clone: installs and builds what is missing or stale.
import { execSync } from 'node:child_process'
import { readdirSync, statSync } from 'node:fs'

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0
const run = (command) => execSync(command, { stdio: ['ignore', 2, 2] })

// npm hands its flags on to scripts, and `npm pack --dry-run` needs a real install too.
if (changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json'))
  run('npm ci --include=dev --no-dry-run')
const newest = Math.max(...readdirSync('src', { recursive: true }).map((file) => changedAt(`src/${file}`)))
if (changedAt('dist/cli/main.js') < newest) run('npm run build')
