import type { Route } from '../api/route.js'

export const V1_ROUTES: Route[] = []
