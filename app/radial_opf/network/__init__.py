"""What an operator describes: schema, validation, updates, and the reduction to per-unit trees."""
