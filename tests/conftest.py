import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of public cases and the independent checker."""
    default = Path(__file__).parents[2] / "shared"
    folder = Path(os.environ.get("IMBD_SHARED", default)).resolve()
    if not (folder / "cases").is_dir():
        reason = f"no public cases in {folder}; set IMBD_SHARED"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
