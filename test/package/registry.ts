import { run } from './container.js'

const ATTEMPTS = 4

/**
 * Runs a program that installs packages. npm does not ask again for an answer that breaks off halfway, so the program
 * is run again after a network error, and after no other. What has arrived is in npm's cache by then.
 */
export async function runInstalling(program, args, { cwd, env }) {
  // The rest of the environment says how this machine reaches its registry.
  const options = { cwd, env: { ...process.env, npm_config_prefer_offline: 'true', ...env } }
  for (let attempt = 1; ; attempt++) {
    try {
      return await run(program, args, options)
    } catch (error) {
      if (attempt === ATTEMPTS || !/npm error (network|code (E5\d\d|ECONN|ETIMEDOUT|EAI_AGAIN))/.test(error.stderr))
        throw error
    }
  }
}
