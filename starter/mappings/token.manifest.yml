# What shipgraph stores. The simulated chain is called dev.
app_name: token watch
whitelist:
  - chain: dev
    contract: eosio.token
    actions: [transfer]
    tables: [accounts]
