-- Chains that `shipgraph chains remove` has begun to remove. Some of their rows may still be there, with nothing
-- to say which, so none of them can be indexed until its removal has run to the end.
CREATE TABLE internal.removals (
  chain text PRIMARY KEY
);
