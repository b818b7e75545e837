/** The services of /v2/health by name, each with its status and its data. */
export async function services(origin) {
  const { health } = await (await fetch(`${origin}/v2/health`)).json()
  return Object.fromEntries(health.map(({ service, status, service_data }) => [service, { status, ...service_data }]))
}

export const metricLines = async (origin) => (await (await fetch(`${origin}/metrics`)).text()).split('\n')

export const NO_SPACE = 'could not extend file "base/5/16497": No space left on device'

/** Makes writes to a table fail as on a full disk. Returns what makes room again, which takes no lock on the table. */
export async function fillDisk(query, table, condition = 'true') {
  const define = (body) =>
    query(`CREATE OR REPLACE FUNCTION public.no_space() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${body}; END $$`)
  await define(`RAISE disk_full USING MESSAGE = '${NO_SPACE}'`)
  await query(`CREATE TRIGGER no_space BEFORE INSERT OR UPDATE ON ${table}
    FOR EACH ROW WHEN (${condition}) EXECUTE FUNCTION public.no_space()`)
  return () => define('RETURN NEW')
}
