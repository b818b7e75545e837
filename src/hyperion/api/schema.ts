/** The part of JSON Schema that describes parameters and answers. */
export interface Schema {
  type?: string | string[]
  description?: string
  properties?: Record<string, Schema>
  required?: string[]
  items?: Schema
  anyOf?: Schema[]
  enum?: (string | number)[]
  pattern?: string
  minimum?: number
  maximum?: number
  default?: unknown
  examples?: unknown[]
}

const typed =
  (type: string) =>
  (description?: string): Schema => ({ type, description })

export const json = {
  string: typed('string'),
  integer: typed('integer'),
  number: typed('number'),
  boolean: typed('boolean'),
  anything: (description?: string): Schema => ({ description }),
  array: (items: Schema, description?: string): Schema => ({ type: 'array', items, description }),
  anyOf: (...anyOf: Schema[]): Schema => ({ anyOf }),
  /** The fields of `always` are in every answer, and those of `sometimes` only in some. */
  object: (always: Record<string, Schema>, sometimes: Record<string, Schema> = {}, description?: string): Schema => ({
    type: 'object',
    description,
    properties: { ...always, ...sometimes },
    required: Object.keys(always),
  }),
}
