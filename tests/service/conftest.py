"""Starting a service takes seconds, so tests share these, and mend whatever they break."""

import pytest

from tests.service.backends import Postgres
from tests.service.deployments import Deployment


@pytest.fixture(scope="package")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="package")
def shared_embedded(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("embedded")) as deployment:
        yield deployment


@pytest.fixture(scope="package")
def shared_celery(tmp_path_factory, postgres):
    with Deployment(tmp_path_factory.mktemp("celery"), postgres) as deployment:
        yield deployment


@pytest.fixture
def embedded(shared_embedded):
    yield shared_embedded
    shared_embedded.release_all()


@pytest.fixture
def celery(shared_celery):
    yield shared_celery
    shared_celery.release_all()


@pytest.fixture(params=["embedded", "celery"])
def service(request, shared_embedded, shared_celery):
    """Each mode in turn."""
    return request.getfixturevalue(request.param)
