import pytest

from tests.llm.fake_server import FakeServer


@pytest.fixture
def server():
    with FakeServer() as running:
        yield running


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache.sqlite"
