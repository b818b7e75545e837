import * as postgres from '../postgres/database.js'
import type { Relations } from './relations.js'

/** Connections to a database that has shipgraph's relations. */
export class Database extends postgres.Database<Relations> {}

export type Session = postgres.Session<Relations>
export type Transaction = postgres.Transaction<Relations>
