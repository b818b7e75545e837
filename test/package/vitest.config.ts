import { defineConfig } from 'vitest/config'
import usual from '../../vitest.config.js'

// These checks install packages, which takes minutes, so `npm test` leaves them to `npm run test:package`.
export default defineConfig({ test: { ...usual.test, include: ['test/package/*.check.ts'], testTimeout: 900_000 } })
