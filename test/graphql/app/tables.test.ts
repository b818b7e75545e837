import { buildClientSchema, getIntrospectionQuery, validateSchema } from 'graphql'
import { expect, test } from 'vitest'
import { ask, codeOf, post } from '../../support/clients.js'
import { serveDatabase } from '../../support/served.js'

/** The type, a value as Postgres reads it, the same as it is served, and a filter's operand if that differs. */
const VALUES = [
  ['boolean', 'true', true],
  ['smallint', '-3', -3],
  ['bigint', '9223372036854775807', '9223372036854775807'],
  ['numeric', '0.100000000000000000000001', '0.100000000000000000000001'],
  ['numeric', 'NaN', 'NaN'],
  ['real', '0.1', 0.1],
  ['money', '1234.5', '1234.50'],
  ['oid', '4294967295', '4294967295'],
  ['char(3)', 'abc', 'abc'],
  ['varchar(9)', 'a"b', 'a"b'],
  ['name', 'n', 'n'],
  ['bytea', '\\x00ff', '00ff'],
  ['uuid', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'],
  ['timestamptz', '2026-01-15 14:00:00.5+02', '2026-01-15T12:00:00.5+00:00'],
  ['timestamp', '2026-01-15 14:00', '2026-01-15T14:00:00'],
  ['date', 'infinity', 'infinity'],
  ['time', '04:05', '04:05:00'],
  ['timetz', '04:05+02', '04:05:00+02'],
  ['interval', '1 day', '1 day'],
  ['inet', '192.0.2.1', '192.0.2.1'],
  ['cidr', '192.0.2.0/24', '192.0.2.0/24'],
  ['macaddr', '08:00:2b:01:02:03', '08:00:2b:01:02:03'],
  ['bit(3)', '101', '101'],
  ['pg_lsn', '1/A', '1/A'],
  ['int8range', '[1,9007199254740993)', '[1,9007199254740993)'],
  ['int4multirange', '{[1,2)}', '{[1,2)}'],
  ['point', '(1,2)', '(1,2)'],
  ['tsvector', 'a b', "'a' 'b'"],
  ['int2vector', '1 2', '1 2'],
  ['json', '{"a":\n1}', { a: 1 }],
  ['jsonb', '[1]', [1]],
  ['app."mo$1::od"', 'so so', 'so so'],
  ['app.feeling', 'null', 'null'],
  ['app.amount', '9007199254740993', '9007199254740993'],
  ['app.pair', '(9007199254740993,{1.10})', { "it's": '9007199254740993', b: ['1.10'] }],
  ['app.pair[]', '{"(1,)"}', [{ "it's": '1', b: null }]],
  ['smallint[]', '{1,2}', [1, 2]],
  ['bigint[]', '{9007199254740993}', ['9007199254740993']],
  ['bigint[][]', '{{9007199254740993,NULL}}', [['9007199254740993', null]]],
  ['app.amount[]', '{9007199254740993}', ['9007199254740993']],
  ['app.amounts', '{9007199254740993}', ['9007199254740993']],
  ['app.feeling[]', '{"so so"}', ['so so']],
  ['varchar[]', '{"{a"}', ['{a']],
  ['money[]', '{1.5}', ['1.50']],
  ['bytea[]', '{"\\\\x00ff"}', ['00ff']],
  ['point[]', '{"(1,2)"}', ['(1,2)']],
  ['json[]', '{"{}"}', [{}]],
  ['date[]', '{2026-01-15}', ['2026-01-15']],
]
const ODD_COLUMNS = ['a b', 'a_b', 'q"$1::x', 'größe', '1st', '__typename', 'true', 'null', '_and', 'x'.repeat(63)]
const OUR_COLUMNS = ['chain', 'contract', 'table', 'scope', 'action', 'account', 'block_num', 'data', 'constructor']
const ODD_TABLES = ['x', 'x_aggregate', 'x_bool_exp', 'X', 'x_max', 'a b', 'a_b', 'a"$1::b', '表', '__', 'y'.repeat(63)]

const quoted = (name) => `"${name.replaceAll('"', '""')}"`
const textColumns = (names) => names.map((name) => `${quoted(name)} text DEFAULT ${`$q$${name}$q$`}`).join()

const served = serveDatabase(async ({ query }) => {
  await query(`
    CREATE TYPE app."mo$1::od" AS ENUM ('so so', 'null'); CREATE DOMAIN app.feeling AS app."mo$1::od";
    CREATE DOMAIN app.amount AS bigint; CREATE DOMAIN app.amounts AS app.amount[];
    CREATE TYPE app.pair AS ("it's" bigint, b numeric[]);
    CREATE TABLE app.kinds (${VALUES.map(([type], index) => `c${index} ${type}`)});
    INSERT INTO app.kinds VALUES (${VALUES.map(([, text]) => `$q$${text}$q$`)}), (${VALUES.map(() => 'NULL')});
    CREATE VIEW app.edges AS SELECT 'NaN'::float8 AS nan, '{1,NULL}'::bigint[] AS gap, '"\\u0000"'::json AS nul;
    CREATE VIEW app.ranked AS SELECT n FROM generate_series(1, 5) n ORDER BY n DESC;
    CREATE VIEW app.unranked AS SELECT n FROM (SELECT n FROM generate_series(1, 5) n ORDER BY n DESC) inside;
    CREATE TABLE app.odd (${textColumns(ODD_COLUMNS)}); INSERT INTO app.odd DEFAULT VALUES;
    CREATE TABLE app.actions (${textColumns(OUR_COLUMNS)}); INSERT INTO app.actions DEFAULT VALUES;
    ${ODD_TABLES.map((name) => `CREATE TABLE app.${quoted(name)} AS SELECT 1 AS n, $q$${name}$q$ AS name`).join(';')};
    CREATE TABLE app.bare (); CREATE TABLE app.lists (ids integer[] PRIMARY KEY); INSERT INTO app.lists VALUES ('{1}');
    CREATE MATERIALIZED VIEW app.unfilled AS SELECT 1 AS n WITH NO DATA;
    CREATE FUNCTION app.broken() RETURNS integer LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT 1 FROM gone); END';
    CREATE VIEW app.broken AS SELECT app.broken();
    CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
    CREATE FOREIGN TABLE app.far (n integer) SERVER nowhere;

    CREATE EXTENSION citext; CREATE TABLE app.tags (id citext PRIMARY KEY); INSERT INTO app.tags VALUES ('Art');
    CREATE TABLE app.tagged (tag_id citext NOT NULL REFERENCES app.tags); INSERT INTO app.tagged VALUES ('art');
    CREATE TABLE app.users (id bigint PRIMARY KEY, name text NOT NULL, boss_id bigint REFERENCES app.users);
    COMMENT ON TABLE app.users IS 'People.'; COMMENT ON COLUMN app.users.name IS 'What to call them.';
    CREATE TABLE app.profiles (account_id bigint PRIMARY KEY REFERENCES app.users, bio text);
    CREATE TABLE app.sent (day integer, n integer, "from" bigint NOT NULL REFERENCES app.users,
      "to" bigint REFERENCES app.users, amount numeric, PRIMARY KEY (day, n)) PARTITION BY RANGE (day);
    CREATE TABLE app.sent_early PARTITION OF app.sent DEFAULT;
    CREATE TABLE app.notes (sent_n integer, sent_day integer, note text,
      FOREIGN KEY (sent_n, sent_day) REFERENCES app.sent (n, day));
    INSERT INTO app.users VALUES (9007199254740992, 'ann', NULL), (9007199254740993, 'bob', 9007199254740992);
    INSERT INTO app.profiles VALUES (9007199254740993, 'hi');
    INSERT INTO app.sent VALUES (1, 2, 9007199254740992, 9007199254740993, 9007199254740993.1),
      (2, 1, 9007199254740992, NULL, 0.2);
    INSERT INTO app.notes VALUES (2, 1, 'rent')`)
})
const answer = (query, variables?) => ask(served.origin, query, variables)
const schema = () => (served.schema ??= answer(getIntrospectionQuery()).then(buildClientSchema))
const fieldsOf = async (type) => (await schema()).getType(type).getFields()

test('the schema is valid, and has the comments', async () => {
  expect(validateSchema(await schema())).toEqual([])
  expect((await schema()).getType('app_users').description).toBe('People.')
  const { name, id } = await fieldsOf('app_users')
  expect([name.description, String(id.type)]).toEqual(['What to call them.', 'String!'])
  expect(served.logged).toEqual([expect.stringContaining('leaves out app.bare: it has no columns')])
})

test.for(VALUES.map((one, index) => [...one, `c${index}`]))('%s %s is read, found and sorted', async (one) => {
  const [, , value, column] = one
  const hasMax = column in (await fieldsOf('app_kinds_max_fields'))
  const query = `query ($where: app_kinds_bool_exp) {
    all: app_kinds(distinct_on: ${column}, order_by: {${column}: asc}) { it: ${column} }
    app_kinds_aggregate(where: $where) { aggregate { count ${hasMax ? `max { it: ${column} }` : ''} } } }`
  expect(await answer(query, { where: { [column]: { _eq: value } } })).toEqual({
    all: [{ it: value }, { it: null }],
    app_kinds_aggregate: { aggregate: { count: 1, ...(hasMax && { max: { it: value } }) } },
  })
})

test('values that JSON or jsonb lack, and a table with no key of every type, are served', async () => {
  expect(await answer('{ app_edges { nan gap nul } app_kinds { c0 } app_lists_by_pk(ids: [1]) { ids } }')).toEqual({
    app_edges: [{ nan: 'NaN', gap: ['1', null], nul: '\0' }],
    app_kinds: [{ c0: true }, { c0: null }],
    app_lists_by_pk: { ids: [1] },
  })
})

test.for([
  ['app_ranked(limit: 2)', [5, 4]],
  ['app_ranked(where: {n: {_neq: 4}}, offset: 1, order_by: {})', [3, 2, 1]],
  ['app_ranked(limit: 2, order_by: {n: asc})', [1, 2]],
  ['app_unranked(limit: 2)', [1, 2]],
])('a view keeps an order that it ends in, unless another is asked for: %s', async ([field, values]) => {
  expect(await answer(`{ rows: ${field} { n } }`)).toEqual({ rows: values.map((n) => ({ n })) })
})

test('a 64-bit number is exact as a literal, and is refused where JSON has rounded it', async () => {
  expect(
    await answer(`{ app_users_by_pk(id: 9007199254740993) { name }
      app_sent_aggregate(where: {amount: {_gt: 0.1}}) { aggregate { sum { amount from } } } }`),
  ).toEqual({
    app_users_by_pk: { name: 'bob' },
    app_sent_aggregate: { aggregate: { sum: { amount: '9007199254740993.3', from: '18014398509481984' } } },
  })
  const query = 'query ($most: String) { app_sent(where: {amount: {_lt: $most}}) { amount } }'
  expect(await answer(query, { most: 0.3 })).toEqual({ app_sent: [{ amount: '0.2' }] })
  expect(codeOf(await post(served.origin, { query, variables: { most: 2 ** 53 } }))).toBe('validation-failed')
})

test.for([
  ['app_odd', ODD_COLUMNS],
  ['app_actions', OUR_COLUMNS],
])('each column of %s is served whatever its name', async ([table, columns]) => {
  const names = Object.keys(await fieldsOf(table))
  const where = names.map((name, index) => `${name}: {_eq: ${JSON.stringify(columns[index])}}`)
  const { rows } = await answer(`{ rows: ${table}(where: {${where}}, distinct_on: [${names}]) { ${names} } }`)
  expect(rows.map(Object.values)).toEqual([columns])
})

test('each table is served whatever its name, and the older keeps its names', async () => {
  const roots = Object.values(await fieldsOf('query_root'))
  const rootOf = (table) => roots.find(({ description }) => description === `The table ${table} of the schema app.`)
  for (const name of ODD_TABLES)
    expect(await answer(`{ rows: ${rootOf(name).name} { name } }`)).toEqual({ rows: [{ name }] })
  const plain = ['x', 'x_bool_exp', 'X', 'x_max', 'a_b']
  expect(plain.map((table) => rootOf(table).name)).toEqual(plain.map((table) => `app_${table}`))
  expect(Object.keys(await fieldsOf('app_x_bool_exp'))).toContain('_and')
  expect(Object.keys(await fieldsOf('app_x_aggregate'))).toContain('nodes')
})

test('foreign keys are relationships, both ways', async () => {
  const { users, notes } = await answer(`{
    users: app_users { name boss { name } users_by_boss_id { name } profiles { bio }
      sent_by_from_aggregate { aggregate { count } } sent_by_to { users_by_from { name } notes { note } } }
    notes: app_notes { sent { day n } } }`)
  expect(users).toEqual([
    {
      ...{ name: 'ann', boss: null, users_by_boss_id: [{ name: 'bob' }], profiles: null },
      ...{ sent_by_from_aggregate: { aggregate: { count: 2 } }, sent_by_to: [] },
    },
    {
      ...{ name: 'bob', boss: { name: 'ann' }, users_by_boss_id: [], profiles: { bio: 'hi' } },
      sent_by_from_aggregate: { aggregate: { count: 0 } },
      sent_by_to: [{ users_by_from: { name: 'ann' }, notes: [{ note: 'rent' }] }],
    },
  ])
  expect(notes).toEqual([{ sent: { day: 1, n: 2 } }])
  expect(
    await answer(`{ app_profiles(where: {account: {boss: {name: {_eq: "ann"}}}}) { bio }
      app_users(order_by: {sent_by_to_aggregate: {sum: {amount: asc}}}) { name } }`),
  ).toEqual({ app_profiles: [{ bio: 'hi' }], app_users: [{ name: 'bob' }, { name: 'ann' }] })
})

test('a key of citext is found and followed in any case', async () => {
  expect(await answer('{ app_tagged { tag { id } } app_tags_by_pk(id: "ART") { id } }')).toEqual({
    app_tagged: [{ tag: { id: 'Art' } }],
    app_tags_by_pk: { id: 'Art' },
  })
})

test.for([
  ['app_unfilled { n }', 'has not been populated'],
  ['app_far { n }', 'has no handler'],
  ['app_broken { broken }', '"gone" does not exist'],
])('%s fails with its cause', async ([field, cause]) => {
  const result = await post(served.origin, { query: `{ ${field} }` })
  expect([codeOf(result), result.errors[0].message]).toEqual(['relation-failed', expect.stringContaining(cause)])
})
