import pytest
from typer.testing import CliRunner

from radial_opf.cli import app
from tests.service.servers import embedded_service, run_command


@pytest.fixture(scope="package")
def keyed_service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solve")
    with embedded_service(data_dir=folder, quick_workers=1, checkers=1) as api:
        api.key = run_command("keys", "create", "tester", "--data-dir", folder).stdout.strip()
        yield api


@pytest.fixture
def api(keyed_service, monkeypatch):
    """A service, with its key in the environment."""
    monkeypatch.setenv("RADIAL_OPF_API_KEY", keyed_service.key)
    return keyed_service


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs `radial-opf solve` in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(app, ["solve", *map(str, arguments)], catch_exceptions=False)
