import { defineConfig } from 'vitest/config'

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: 'test/support/global-setup.ts',
    testTimeout: 300_000,
    hookTimeout: 300_000,
    // Many tests wait out the product's timers, so even two cores are kept busy only by more workers than that.
    maxWorkers: 4,
    // A worker loads and compiles the source once, not for each file. So a test must close whatever it opens.
    isolate: false,
    // graphql-js checks its classes with instanceof, so the tests must load the same copy as the libraries do.
    alias: { graphql: new URL('node_modules/graphql/index.js', import.meta.url).pathname },
  },
})
