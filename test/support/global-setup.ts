import { execFileSync } from 'node:child_process'

/** Builds the program, and names the Postgres server on which the tests make their databases. */
export default async function setup(project) {
  try {
    execFileSync('npx', ['tsc', '--noCheck'], { stdio: 'inherit' })
  } catch {}
  project.provide('postgresUrl', process.env.TEST_DATABASE_URL)
}
