const LONGEST_NAME = 64

export const OPERATORS = ['_and', '_or', '_not']

export const cleanName = (name: string): string =>
  name
    .slice(0, LONGEST_NAME)
    .replace(/\W/g, '_')
    .replace(/^(?=\d|__|$)/, 'f')

/** A name that GraphQL allows is kept. Any other is changed, and numbered if that is taken. */
export function graphqlNames(names: string[], reserved = OPERATORS): string[] {
  const isKept = (name: string): boolean => cleanName(name) === name && !reserved.includes(name)
  const taken = new Set([...reserved, ...names.filter(isKept)])
  return names.map((name) => {
    if (isKept(name)) return name
    const clean = cleanName(name)
    let written = clean
    for (let number = 2; taken.has(written); number++) written = `${clean}${number}`
    taken.add(written)
    return written
  })
}
