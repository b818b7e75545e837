import { ByteReader, Misfit } from './byte-reader.js'

/** An ABI in the JSON form that nodes and compilers use. */
export interface AbiDefinition {
  version: string
  types?: { new_type_name: string; type: string }[]
  structs?: { name: string; base?: string; fields: { name: string; type: string }[] }[]
  actions?: { name: string; type: string; ricardian_contract?: string }[]
  tables?: { name: string; type: string; index_type?: string; key_names?: string[]; key_types?: string[] }[]
  ricardian_clauses?: { id: string; body: string }[]
  error_messages?: { error_code: string; error_msg: string }[]
  abi_extensions?: [number, string][]
  variants?: { name: string; types: string[] }[]
  action_results?: { name: string; result_type: string }[]
}

/** Reads the bytes that `setabi` takes. Throws if they are no ABI. */
export function parseAbi(bytes: Buffer): AbiDefinition {
  const reader = new ByteReader(bytes)
  const text = (): string => reader.text()
  const list = <Item>(item: () => Item): Item[] => reader.list(item)
  const laterList = <Item>(item: () => Item): Item[] => (reader.at < reader.end ? list(item) : [])
  try {
    const version = text()
    if (!version.startsWith('eosio::abi/1.')) throw new Misfit('it does not begin with a known version')
    return {
      version,
      types: list(() => ({ new_type_name: text(), type: text() })),
      structs: list(() => ({ name: text(), base: text(), fields: list(() => ({ name: text(), type: text() })) })),
      actions: list(() => ({ name: reader.name(), type: text(), ricardian_contract: text() })),
      tables: list(() => ({
        name: reader.name(),
        index_type: text(),
        key_names: list(text),
        key_types: list(text),
        type: text(),
      })),
      ricardian_clauses: laterList(() => ({ id: text(), body: text() })),
      error_messages: laterList(() => ({ error_code: reader.uint64().toString(), error_msg: text() })),
      abi_extensions: laterList(() => [bytes.readUInt16LE(reader.skip(2)), reader.blob().toString('hex')]),
      variants: laterList(() => ({ name: text(), types: list(text) })),
      action_results: laterList(() => ({ name: reader.name(), result_type: text() })),
    }
  } catch (error) {
    throw error instanceof Misfit ? new Error(error.message) : error
  }
}
