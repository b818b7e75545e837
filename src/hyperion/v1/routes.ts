import type { Route } from '../api/route.js'
import { getActions } from './get-actions.js'
import { getBlock } from './get-block.js'
import { getTransaction } from './get-transaction.js'

export const V1_ROUTES: Route[] = [getActions, getTransaction, getBlock]
