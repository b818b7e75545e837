/** An account's first letter, on a colour of that letter's own. The golden angle keeps neighbours apart. */
export function Avatar({ account }: { account: string }) {
  const hue = (account.charCodeAt(0) * 137.5) % 360
  return (
    <span className="avatar" style={{ background: `oklch(0.58 0.13 ${hue})` }} aria-hidden>
      {account[0]}
    </span>
  )
}
