import pytest

from tests.exports import host


@pytest.fixture(scope="session")
def library(tmp_path_factory):
    return host.library(tmp_path_factory.mktemp("library"))
