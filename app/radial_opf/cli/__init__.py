"""The `radial-opf` command. Commands import what they need when they run, so that `--help` is instant."""

import typer

from radial_opf.cli import keys, service, solve

app = typer.Typer(
    help="Optimal power flow for radial distribution networks.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.add_typer(solve.commands)
app.add_typer(service.commands)
app.add_typer(keys.commands, name="keys")


def main() -> None:
    app(prog_name="radial-opf")
