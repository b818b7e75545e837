/** Reads some rows of Postgres's catalogue, and then all that they lead to. */
export async function readLinked<Row extends { oid: number }>(
  first: number[],
  read: (oids: number[]) => Promise<Row[]>,
  linksOf: (row: Row) => number[],
): Promise<Map<number, Row>> {
  const [found, asked] = [new Map<number, Row>(), new Set<number>()]
  for (let next = [...new Set(first)]; next.length > 0; ) {
    for (const oid of next) asked.add(oid)
    const rows = await read(next)
    for (const row of rows) found.set(row.oid, row)
    next = [...new Set(rows.flatMap(linksOf))].filter((oid) => !asked.has(oid))
  }
  return found
}
