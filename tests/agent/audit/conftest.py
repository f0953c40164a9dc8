import shutil

import pytest

from agent.storage.database import archive_folder
from tests.agent.audit.logs import eventful


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    return eventful(tmp_path_factory.mktemp("eventful") / "audit.db")


@pytest.fixture
def full(original, db):
    """A log with rows in every table, whose first four days are sealed."""
    shutil.copytree(archive_folder(original), archive_folder(db))
    return shutil.copy(original, db)
