import type { Logger } from 'pino'
import type { Engine } from '../../graphql/engine.js'
import type { Relation } from '../../graphql/model/model.js'
import { nodeErrorIn } from '../../node/rpc/answers.js'
import type { RpcClient } from '../../node/rpc/client.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Settings } from '../../settings/settings.js'
import { type Position, Stored } from './stored.js'

export interface Services {
  engine: Engine
  rpc: RpcClient | undefined
  settings: Settings
  log: Logger
}

/** All that the handler of one request can reach. */
export class Context {
  /** The server's own chain. A database may hold others, so every query must name it. */
  readonly chain: string
  readonly settings: Settings
  readonly hasNode: boolean
  private reading: Promise<Stored> | undefined

  /** `client` names those who share a place in the engine's queue. `signal` aborts when the client leaves. */
  constructor(
    private readonly services: Services,
    private readonly client: string,
    readonly signal: AbortSignal,
  ) {
    this.chain = services.settings.CHAIN_NAME
    this.settings = services.settings
    this.hasNode = services.rpc !== undefined
  }

  /** The data of a GraphQL query. All its root fields are read in one snapshot. */
  async ask<Data>(query: string, variables: Record<string, unknown> = {}): Promise<Data> {
    const operation = this.services.engine.prepare({ query, variables }, this.client)
    if (operation.kind !== 'query') throw new TypeError('a route can ask only a query')
    return JSON.parse(await operation.run(this.signal)).data
  }

  /** A contract's table as a typed root field, if an entry names the contract and its ABI has the table. */
  typedTable(contract: string, table: string): Relation | undefined {
    return this.services.engine.served.typedRelations.find(
      ({ only }) => only?.contract === contract && only.column === 'table' && only.name === table,
    )
  }

  /** Calls a method of the chain API. Throws a NodeError if the node says no, and NotForwarded if none answers. */
  async askNode<Answer>(method: string, body: object): Promise<Answer> {
    const { rpc } = this.services
    if (!rpc) throw new Refusal('unavailable', `this route needs a node's ${method}, and the server has no RPC_URL`)
    const answer = await rpc.forwarder.read(method, Buffer.from(JSON.stringify(body)), this.signal)
    const refusal = nodeErrorIn(answer, method)
    if (refusal) throw refusal
    return answer.json as Answer
  }

  /** Undefined if the handler has read nothing of the database, as where the node alone answers. */
  async positionIfRead(): Promise<Position | undefined> {
    return (await this.reading?.catch(() => undefined))?.position
  }

  /** What the database holds of the chain. It is read once for a request. */
  stored(): Promise<Stored> {
    this.reading ??= Stored.read(this.chain, (query, variables) => this.ask(query, variables))
    return this.reading
  }
}
