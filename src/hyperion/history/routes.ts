import type { Route } from '../api/route.js'

export const HISTORY_ROUTES: Route[] = []
