import * as postgres from '../postgres/database.js'
import type { Schema } from './schema/schema.js'

/** Connections to a database that has shipgraph's relations. */
export class Database extends postgres.Database<Schema> {}

export type Session = postgres.Session<Schema>
export type Transaction = postgres.Transaction<Schema>
