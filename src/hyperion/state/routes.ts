import type { Route } from '../api/route.js'
import { getAccount } from './accounts/account.js'
import { getControlledAccounts, getKeyAccounts, getKeyAccountsV1 } from './accounts/authorizers.js'
import { getLinks } from './accounts/links.js'
import { getProposals } from './governance/proposals.js'
import { getVoters } from './governance/voters.js'
import { getTopHolders } from './holders.js'
import { getAbiSnapshot } from './tables/abi-snapshot.js'
import { getDeltas } from './tables/deltas.js'
import { getTableState } from './tables/table-state.js'
import { getTokens } from './tokens.js'

export const STATE_ROUTES: Route[] = [
  getDeltas,
  getTableState,
  getAbiSnapshot,
  getTokens,
  getAccount,
  getKeyAccounts,
  getLinks,
  getTopHolders,
  getVoters,
  getProposals,
  getKeyAccountsV1,
  getControlledAccounts,
]
