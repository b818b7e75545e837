import type { Context } from '../context.js'

export async function migrateDatabase(context: Context): Promise<void> {
  await context.database()
  context.print('the database is up to date')
}
