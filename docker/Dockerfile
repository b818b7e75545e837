FROM node:22-bookworm-slim AS build
WORKDIR /build
COPY package.json package-lock.json tsconfig.json ./
RUN npm ci --ignore-scripts
COPY src ./src
# The embedded Postgres is optional, and of no use beside a real one.
RUN npm run build && npm prune --omit=dev --omit=optional --ignore-scripts

FROM node:22-bookworm-slim
WORKDIR /app
ENV NODE_ENV=production HOST=0.0.0.0 PATH=/app/bin:$PATH
COPY --from=build /build/node_modules ./node_modules
COPY --from=build /build/dist ./dist
COPY package.json ./
COPY migrations ./migrations
COPY console ./console
COPY starter ./starter
COPY mappings/dev ./mappings/dev
RUN mkdir bin && ln -s ../dist/cli/main.js bin/shipgraph
# For the reports of `repair scan`. A volume that is mounted here takes this mode.
RUN mkdir -m 1777 .repair
USER node
EXPOSE 3333
HEALTHCHECK --interval=15s --timeout=15s --start-period=60s CMD ["shipgraph", "health"]
CMD ["shipgraph", "start"]
