import { useEffect } from 'react'
import { type AnyVariables, type TypedDocumentNode, useSubscription } from 'urql'

const RETRY_MS = 2000

/**
 * The newest result of a live query. One that the server refuses is asked again, because a new shipgraph serves the
 * fields of a contract or of a plugin only once it has read the ABI or made the table.
 */
export function useLiveQuery<Data, Variables extends AnyVariables>(
  query: TypedDocumentNode<Data, Variables>,
  variables: Variables,
) {
  const [{ data, error, fetching }, subscribe] = useSubscription<Data>({ query, variables })
  useEffect(() => {
    if (fetching || !error) return
    const timer = setTimeout(subscribe, RETRY_MS)
    return () => clearTimeout(timer)
  }, [fetching, error, subscribe])
  return { data, error: error && (error.graphQLErrors[0] ?? error).message }
}
