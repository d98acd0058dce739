"""Whether a column such as mean_1 means the same marker in all the files of a run."""

from __future__ import annotations

from entropy_cli.batch.rows import Row, warned
from entropy_cli.core.errors import RowWarning


class ChannelNames:
    def __init__(self) -> None:
        self._first: dict[str, tuple[str, str]] = {}  # by a channel's number: its name, and the file that had it

    def checked(self, row: Row) -> Row:
        """With a warning if it names a channel otherwise than an earlier row did."""
        for number, name in row.pop("channel_names", {}).items():
            if not name.strip():
                continue
            usual, file = self._first.setdefault(number, (name, row["file"]))
            if name.strip().casefold() != usual.strip().casefold():
                advice = f"mean_{number} is {name} here, but {usual} in {file}; --named-columns keeps them apart"
                return warned(row, RowWarning("channels", advice))
        return row
