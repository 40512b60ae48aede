"""A job from its acceptance to its one final state. The database owns the job; a message only wakes a worker."""
