// Runs `docker compose` for the scripts docker:*, with the settings in .env.
// While the containers of the Citus overlay exist, it adds that overlay. Without it, Compose would find that the
// service postgres has changed, and put the plain server in the coordinator's place.
import { spawnSync } from 'node:child_process'

const BASE = ['compose', '--env-file', '.env', '-f', 'docker/compose.yml']
const CITUS = ['-f', 'docker/compose.citus.yml']

function docker(args, stdout) {
  const { error, status, stdout: output } = spawnSync('docker', args, { stdio: ['inherit', stdout, 'inherit'] })
  if (error) console.error(`docker cannot be run: ${error.message}`)
  if (status !== 0) process.exit(status ?? 1)
  return output
}

const args = process.argv.slice(2)
const hasCluster = () => /\w/.test(docker([...BASE, ...CITUS, 'ps', '--all', '--quiet', 'worker-1'], 'pipe'))
if (!args.includes(CITUS[1]) && hasCluster()) {
  // `run` would first repeat the overlay's set-up, which fails while a worker is down.
  if (args[0] === 'run') args.splice(1, 0, '--no-deps')
  args.unshift(...CITUS)
}
docker([...BASE, ...args], 'inherit')
