# Labels each balance with its symbol, and lets an index find the largest.
chain: dev
contract: eosio.token
tables:
  - { table: accounts, table_key: balance, computed_key_type: asset_symbol, indexes: [balance.amount] }
