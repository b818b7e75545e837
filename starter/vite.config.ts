import react from '@vitejs/plugin-react'
import { defineConfig, loadEnv } from 'vite'

export default defineConfig(({ mode }) => ({
  plugins: [react()],
  clearScreen: false,
  server: {
    // PORT is shipgraph's. Through the proxy, the page need not know it.
    proxy: { '/v1': { target: `http://127.0.0.1:${loadEnv(mode, '.', '').PORT || 3333}`, ws: true } },
    // The database and its password are in .data, which Vite must neither serve nor watch.
    fs: { allow: ['index.html', 'src', 'node_modules'] },
    watch: { ignored: ['**/.data/**'] },
  },
}))
