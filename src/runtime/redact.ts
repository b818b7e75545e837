/** A node's URL as it may be shown. Providers put keys in the user, the path and the query, so only the origin stays. */
export function publicUrl(url: string): string {
  const { protocol, host } = new URL(url)
  return `${protocol}//${host}`
}
