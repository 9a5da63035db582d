"""A way to kill a sweep's worker at a known moment: when it takes up a certain run."""

import os
import signal


class Fatal:
    """As an option's value, it kills the first worker that receives it, and is None to the next."""

    def __init__(self, marker, home=None):
        self.marker, self.home = marker, home or os.getpid()

    def __reduce__(self):
        return _arrive, (self.marker, self.home)


def _arrive(marker, home):
    if os.getpid() == home:
        return Fatal(marker, home)
    if not marker.exists():
        marker.write_text(str(os.getpid()))
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return None
