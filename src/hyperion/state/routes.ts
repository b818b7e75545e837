import type { Route } from '../api/route.js'

export const STATE_ROUTES: Route[] = []
