import { defineConfig } from 'vitest/config'

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: 'test/support/global-setup.ts',
    testTimeout: 180_000,
    hookTimeout: 180_000,
    maxWorkers: 2,
    // graphql-js checks its classes with instanceof, so the tests must load the same copy as the libraries do.
    alias: { graphql: new URL('node_modules/graphql/index.js', import.meta.url).pathname },
  },
})
