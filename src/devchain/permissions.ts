export interface Level {
  actor: string
  permission: string
}

export interface Authority {
  threshold: number
  keys: { key: string; weight: number }[]
  accounts: { permission: Level; weight: number }[]
  waits: { wait_sec: number; weight: number }[]
}

/** One account's. An empty `action` links all of a contract. */
export interface Permissions {
  authorities: { name: string; parent: string; authority: Authority }[]
  links: { contract: string; action: string; permission: string }[]
}

/** The key of Antelope's tutorials, whose private key is public. */
const DEVELOPMENT_KEY = 'PUB_K1_6MRyAjQq8ud7hVNYcfnVPJqcVpscN5So8BhtHuGYqET5BoDq63'
export const ANY_PERMISSION = 'eosio.any'

export const keyAuthority = (key: string): Authority => ({
  threshold: 1,
  keys: [{ key, weight: 1 }],
  accounts: [],
  waits: [],
})

/** Those of a new account, from the authorities in its newaccount. */
export function firstPermissions(values: unknown[] = []): Permissions {
  const [owner = keyAuthority(DEVELOPMENT_KEY), active = owner] = values as Authority[]
  return {
    authorities: [
      { name: 'active', parent: 'owner', authority: active },
      { name: 'owner', parent: '', authority: owner },
    ],
    links: [],
  }
}

/** After an updateauth, a linkauth or an unlinkauth. `values` are those that follow the account. */
export function changedPermissions(
  { authorities, links }: Permissions,
  action: string,
  values: unknown[],
): Permissions {
  const mustExist = (permission: string): void => {
    if (!authorities.some(({ name }) => name === permission))
      throw new Error(`the permission ${permission} does not exist`)
  }
  if (action === 'updateauth') {
    const [name, parent, authority] = values as [string, string, Authority]
    if (name !== 'owner') mustExist(parent)
    return { authorities: [...authorities.filter((one) => one.name !== name), { name, parent, authority }], links }
  }
  const [contract, type, permission] = values as [string, string, string]
  const others = links.filter((link) => link.contract !== contract || link.action !== type)
  if (action === 'unlinkauth') {
    if (others.length === links.length) throw new Error('there is no such link')
    return { authorities, links: others }
  }
  if (permission !== ANY_PERMISSION) mustExist(permission)
  return { authorities, links: [...others, { contract, action: type, permission }] }
}
