# What `shipgraph dev` indexes of its simulated chain.
app_name: sample
description: Tokens, a guestbook, votes and proposals on the simulated chain
whitelist:
  - chain: dev
    contract: eosio.token
    actions: ["*"]
    tables: ["*"]
  - chain: dev
    contract: guestbook
    actions: ["*"]
    tables: ["*"]
  - chain: dev
    contract: eosio
    actions: ["*"]
    tables: [voters]
  - chain: dev
    contract: eosio.msig
    actions: ["*"]
    tables: [proposal, approvals2]
---
chain: dev
contract: eosio.token
tables:
  - { table: accounts, table_key: balance, computed_key_type: asset_symbol, indexes: [balance.amount] }
  - { table: stat, table_key: supply, computed_key_type: asset_symbol }
