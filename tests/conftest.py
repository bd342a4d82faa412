"""Fixtures for all tests."""

import pytest

from experiments._data import data_file


@pytest.fixture(scope="session", autouse=True)
def private_cache_of_agents(tmp_path_factory):
    """Keep `ace.reference` out of the cache of whoever runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ACE_GYM_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def public_data():
    """Return a function from the name of a public data file to its path, which skips without it."""

    def find(name):
        try:
            return data_file(name)
        except FileNotFoundError as error:
            pytest.skip(str(error))

    return find
