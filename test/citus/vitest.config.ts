import { defineConfig } from 'vitest/config'
import usual from '../../vitest.config.js'
import { NEEDED } from './global-setup.js'

if (!process.env.TEST_CITUS_URL) {
  process.stderr.write(`${NEEDED}, but it is not set\n`)
  process.exit(1)
}

const ON_CITUS = [
  'test/{citus,feed,graphql,hyperion,simulation}/**/*.test.ts',
  'test/indexer/{recordings,forks,crashes}*.test.ts',
]
/** Any other file can be tried on the cluster by naming it. */
const namesFiles = process.argv.some((argument) => /^test\/(?!citus\/vitest)/.test(argument))

export default defineConfig({
  test: {
    ...usual.test,
    include: namesFiles ? usual.test.include : ON_CITUS,
    exclude: [],
    globalSetup: 'test/citus/global-setup.ts',
    maxWorkers: 2,
  },
})
