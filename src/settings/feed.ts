import { publicUrl } from '../runtime/redact.js'
import { list, type Setting, text, url } from './setting.js'

export const FEED_SETTINGS = {
  PLUGINS: { parse: list(text), about: 'JavaScript or TypeScript plugins: paths or packages, comma-separated.' },
  NATS_URL: {
    parse: url('nats', 'tls'),
    hide: publicUrl,
    about: 'A NATS server with JetStream, to publish the event feed to.',
  },
} satisfies Record<string, Setting<unknown>>
