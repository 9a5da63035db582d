import os
import signal
import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parents[1] / "tools"))
import public_cases

# Hundreds of results are saved, and only the tests of the report look at its pictures.
os.environ["IMBD_REPORT_PICTURES"] = "0"


class PublicCases:
    """`cases / "go/617"` is that case's path. If it is missing, the test skips or fails."""

    def __truediv__(self, name):
        try:
            return public_cases.find(name)
        except FileNotFoundError as error:
            reason = str(error)
        if os.environ.get("IMBD_REQUIRE_CASES", "0") not in ("", "0"):
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason)


class Shared:
    """`shared / "cases/go/617"` is a public case, and `shared / "tools/check.py"` a tool."""

    def __truediv__(self, name):
        top, _, rest = name.partition("/")
        folder = {"cases": PublicCases(), "tools": public_cases.TOOLS}[top]
        return folder / rest if rest else folder


@pytest.fixture(scope="session")
def shared():
    return Shared()


def pytest_sessionstart():
    # A shell starts a background job with Ctrl-C ignored, and the tests send it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
