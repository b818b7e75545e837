import type { Route } from '../api/route.js'
import { getCreatedAccounts, getCreator } from './creators.js'
import { getActions } from './get-actions.js'
import { getTransaction } from './get-transaction.js'

export const HISTORY_ROUTES: Route[] = [getActions, getTransaction, getCreator, getCreatedAccounts]
