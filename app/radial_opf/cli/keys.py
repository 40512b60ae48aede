"""Commands for API keys."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from radial_opf.cli.setup import DataDir, configured, fail

if TYPE_CHECKING:
    from radial_opf.store.keys import Keys

NAME = re.compile(r"\w[\w .@-]{0,63}")

commands = typer.Typer(help="Create, list and revoke API keys.", no_args_is_help=True)


@contextmanager
def _keys(data_dir: Path | None) -> Iterator["Keys"]:
    from radial_opf.store.keys import Keys
    from radial_opf.store.upgrade import open_current

    with configured(data_dir=data_dir) as settings:
        yield Keys(open_current(settings))


@commands.command()
def create(
    name: Annotated[str, typer.Argument(help="The client. Keys with one name share their jobs and networks.")],
    read_only: Annotated[bool, typer.Option("--read-only", help="The key can read, but not post or delete.")] = False,
    data_dir: DataDir = None,
) -> None:
    """Create a key and print it. It cannot be shown again."""
    if not NAME.fullmatch(name):
        fail("A name has up to 64 letters, digits, spaces and . @ _ - and starts with a letter or digit.")
    with _keys(data_dir) as keys:
        typer.echo(keys.create(name, read_only))


@commands.command(name="list")
def list_keys(data_dir: DataDir = None) -> None:
    """List the keys, without their secrets."""
    with _keys(data_dir) as keys:
        rows = keys.all()
    typer.echo(f"{'ID':10}{'ACCESS':12}{'CREATED (UTC)':18}NAME")
    for row in rows:
        access = "revoked" if row["revoked_at"] else "read-only" if row["read_only"] else "read-write"
        created = datetime.fromtimestamp(row["created_at"], UTC)
        typer.echo(f"{row['id']:10}{access:12}{created:%Y-%m-%d %H:%M}  {row['client']}")


@commands.command()
def revoke(
    which: Annotated[str, typer.Argument(metavar="ID_OR_NAME", help="One key's id, or a name for all its keys.")],
    data_dir: DataDir = None,
) -> None:
    """Revoke a key, with effect from the next request."""
    with _keys(data_dir) as keys:
        if not (count := keys.revoke(which)):
            fail(f"No key in use has the id or name {which!r}. See `radial-opf keys list`.")
    typer.echo(f"Revoked {count} key{'s' if count > 1 else ''}.")
