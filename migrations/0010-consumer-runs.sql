-- A run lasts from a consumer's start at the floor until its row is deleted. It is part of the id of each NATS
-- message, so that what a new run sends is not taken for a retry. A run that began before this column has no id, and
-- keeps the message ids that it had.
ALTER TABLE internal.consumers ADD COLUMN run uuid;
ALTER TABLE internal.consumers ALTER COLUMN run SET DEFAULT gen_random_uuid();
