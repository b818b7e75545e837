// Runs GraphQL Code Generator on the .graphql files of src/, with the schema that shipgraph serves for this project.
// It calls the generator as a library, because the generator's own command needs Node 22.
import { execSync } from 'node:child_process'
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { codegen } from '@graphql-codegen/core'
import * as typedDocumentNode from '@graphql-codegen/typed-document-node'
import * as operations from '@graphql-codegen/typescript-operations'
import { buildASTSchema, parse, Source } from 'graphql'

const OUTPUT = 'src/generated/graphql.ts'
const HEADER = '// Written by `npm run codegen`. Do not edit it.\n'

const schema = parse(execSync('shipgraph schema --plugins', { encoding: 'utf8', maxBuffer: Number.POSITIVE_INFINITY }))
const documents = readdirSync('src', { recursive: true, encoding: 'utf8' })
  .filter((file) => file.endsWith('.graphql'))
  .sort()
  .map((file) => join('src', file))
  .map((location) => ({ location, document: parse(new Source(readFileSync(location, 'utf8'), location)) }))

const code = await codegen({
  filename: OUTPUT,
  schema,
  schemaAst: buildASTSchema(schema),
  documents,
  pluginMap: { operations, typedDocumentNode },
  plugins: [{ operations: {} }, { typedDocumentNode: {} }],
  config: {
    useTypeImports: true,
    strictScalars: true,
    scalars: { timestamptz: 'string', uuid: 'string', jsonb: 'unknown' },
  },
})
mkdirSync(dirname(OUTPUT), { recursive: true })
writeFileSync(OUTPUT, `${HEADER}${code}\n`)
console.log(`wrote ${OUTPUT}`)
