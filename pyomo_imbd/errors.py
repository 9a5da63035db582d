"""The one exception that bad input raises."""

from __future__ import annotations

import os


class InputError(ValueError):
    """A file, network or option that cannot be used. The message says where and why."""

    def __init__(
        self,
        cause: str,
        path: str | os.PathLike[str] | None = None,
        line: int | None = None,
        field: str | None = None,
    ) -> None:
        super().__init__(cause, path, line, field)
        self.cause, self.path, self.line, self.field = cause, path, line, field

    def __str__(self) -> str:
        places = (
            self.path,
            self.line and f"line {self.line}",
            self.field and f"field {self.field}",
        )
        where = ", ".join(str(place) for place in places if place)
        return f"{where}: {self.cause}" if where else self.cause
