/** The services of /v2/health by name, each with its status and its data. */
export async function services(origin) {
  const { health } = await (await fetch(`${origin}/v2/health`)).json()
  return Object.fromEntries(health.map(({ service, status, service_data }) => [service, { status, ...service_data }]))
}

export const metricLines = async (origin) => (await (await fetch(`${origin}/metrics`)).text()).split('\n')

/** Makes every write to the tables fail as on a full disk. Returns what makes room again. */
export async function fillDisk(query, ...tables) {
  await query(`CREATE FUNCTION public.no_space() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN RAISE disk_full USING MESSAGE = 'could not extend file "base/5/16497": No space left on device'; END $$`)
  for (const table of tables)
    await query(`CREATE TRIGGER no_space BEFORE INSERT OR UPDATE ON ${table} EXECUTE FUNCTION public.no_space()`)
  return () =>
    query(
      'CREATE OR REPLACE FUNCTION public.no_space() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$',
    )
}
