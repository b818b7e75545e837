import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const inProject = (path) => fileURLToPath(new URL(path, import.meta.url))

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    // Those need a cluster, and are left to `npm run test:citus`.
    exclude: ['test/citus/**'],
    globalSetup: 'test/support/global-setup.ts',
    testTimeout: 300_000,
    hookTimeout: 300_000,
    // Many tests wait out the product's timers, so even two cores are kept busy only by more workers than that.
    maxWorkers: 4,
    // A worker loads and compiles the source once, not for each file. So a test must close whatever it opens.
    isolate: false,
    alias: [
      // graphql-js checks its classes with instanceof, so the tests must load the same copy as the libraries do.
      { find: /^graphql$/, replacement: inProject('node_modules/graphql/index.js') },
      // Node itself runs the build, which the global set-up keeps fresh. Vite's rewriting of imports slows hot loops.
      { find: /^(\.\.\/)+src\//, replacement: inProject('dist/') },
    ],
    server: { deps: { external: [inProject('dist/'), inProject('../shared/')] } },
  },
})
