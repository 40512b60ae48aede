"""What `serve` prints once it listens."""

import threading

import typer

import radial_opf
from radial_opf.examples import read_example

EXAMPLE = "cigre_mv_der"


def announce(url: str, with_example: bool) -> None:
    def speak() -> None:
        if with_example:
            typer.echo(_solve_example(url))
        typer.echo(f"Swagger UI is at {url}/docs. Ctrl-C stops the service.")

    threading.Thread(target=speak, daemon=True).start()


def _solve_example(url: str) -> str:
    try:
        return f"\n{radial_opf.solve(read_example(EXAMPLE), url=url).summary()}\n"
    except (radial_opf.InvalidInputError, radial_opf.ServiceError, radial_opf.StudyError) as error:
        return f"The example did not run. {error}"
