"""Alembic runs this, inside the transaction that `upgrade` has opened."""

from alembic import context

from radial_opf.store.tables import metadata

context.configure(connection=context.config.attributes["connection"], target_metadata=metadata, render_as_batch=True)
context.run_migrations()
