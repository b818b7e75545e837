import type { Route } from './api/route.js'
import { HISTORY_ROUTES } from './history/routes.js'
import { STATE_ROUTES } from './state/routes.js'
import { V1_ROUTES } from './v1/routes.js'

export const ROUTES: Route[] = [...HISTORY_ROUTES, ...STATE_ROUTES, ...V1_ROUTES]
