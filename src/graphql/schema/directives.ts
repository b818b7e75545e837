import { DirectiveLocation, GraphQLBoolean, GraphQLDirective, GraphQLInt } from 'graphql'

export const CACHED = new GraphQLDirective({
  name: 'cached',
  description: 'Accepted as in Hasura. Every result is cached anyway, until a commit changes it, and is never stale.',
  locations: [DirectiveLocation.QUERY],
  args: {
    ttl: { type: GraphQLInt, defaultValue: 60, description: 'How many seconds old the result may be.' },
    refresh: { type: GraphQLBoolean, defaultValue: false, description: 'Read the database, and not the cache.' },
  },
})
