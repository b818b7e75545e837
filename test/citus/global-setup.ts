import pg from 'pg'
import { useServers } from '../support/global-setup.js'

export const NEEDED =
  'TEST_CITUS_URL must name a coordinator of Citus, as a superuser, whose database has two workers or more'

export default async function setup(project) {
  const url = process.env.TEST_CITUS_URL
  const nodes = await listNodes(url).catch((error) => Promise.reject(new Error(`${NEEDED}: ${error.message}`)))
  const urlOf = ({ nodename, nodeport }) => Object.assign(new URL(url), { hostname: nodename, port: nodeport }).href
  const workers = nodes.filter(({ groupid }) => groupid !== 0).map(urlOf)
  if (workers.length < 2) throw new Error(`${NEEDED}, but it has ${workers.length}`)
  project.provide('coordinatorUrl', nodes[0].groupid === 0 ? urlOf(nodes[0]) : url)
  project.provide('workerUrls', workers)
  return useServers(project, url, workers)
}

async function listNodes(url) {
  const client = new pg.Client(url)
  await client.connect()
  try {
    return (await client.query(`SELECT * FROM pg_dist_node WHERE noderole = 'primary' ORDER BY groupid`)).rows
  } finally {
    await client.end()
  }
}
