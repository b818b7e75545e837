import { readFileSync } from 'node:fs'
import { isIP } from 'node:net'
import { expect, test } from 'vitest'

// A default nodeos refuses any Host header that is a name.
test.each(['.env.example', 'docs/reference/settings.md'])(
  '%s gives the node by its address, and names http-alias',
  (path) => {
    const text = readFileSync(path, 'utf8')
    const hosts = [...text.matchAll(/http:\/\/([\w.-]+):8888/g)].map(([, host]) => host)
    expect(new Set(hosts.map(isIP))).toEqual(new Set([4]))
    expect(text).toContain('http-alias = host.docker.internal:8888')
  },
)
