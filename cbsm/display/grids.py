"""A table of text that both the terminal and a page can show."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rich import box
from rich.cells import cell_len
from rich.table import Table

from cbsm.display.terminal import out

_GUTTER = 2
_FOLDS = ((24, 80), (18, 80), (14, 80), (10, 80), (1, 80), (1, 50), (1, 35), (1, 20))


class Grid(NamedTuple):
    """The first `labels` columns are words and the rest numbers; one row may stand out."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    highlight: int | None = None
    labels: int = 1

    def show(self) -> None:
        """Print the table. A narrow terminal folds its words, and never cuts a number short."""
        widths = self._widths(out.width)
        table = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
        for index, (title, width) in enumerate(zip(self.header, widths, strict=True)):
            table.add_column(title, justify="left" if index < self.labels else "right", width=width)
        for index, row in enumerate(self.rows):
            table.add_row(*row, style="bold" if index == self.highlight else None)
        table.width = sum(widths) + _GUTTER * (len(widths) - 1)
        out.print(table, crop=False)

    def _widths(self, room: int) -> list[int]:
        """Fold titles first, and labels only if that is not enough."""
        columns = list(zip(self.header, *self.rows, strict=True))
        for title_width, label_width in _FOLDS:
            widths = []
            for index, (title, *cells) in enumerate(columns):
                limit = label_width if index < self.labels else math.inf
                words = " ".join([title, *cells]).split()
                needs = [min(cell_len(cell), limit) for cell in cells] + list(map(cell_len, words))
                widths.append(int(max([min(cell_len(title), title_width), *needs])))
            if sum(widths) + _GUTTER * (len(widths) - 1) <= room:
                break
        return widths


def column(values: Iterable[float | None], digits: int = 4, sign: str = "") -> list[str]:
    """Numbers with the same decimals, enough to give the largest that many digits."""
    numbers = [v if v is not None and math.isfinite(v) else None for v in values]
    places = decimals(filter(None, numbers), digits)
    return ["" if v is None else f"{v:{sign}z,.{places}f}" for v in numbers]


def decimals(values: Iterable[float], digits: int) -> int:
    largest = round(max(map(abs, values), default=0.0), 9)
    return min(max(digits - 1 - math.floor(math.log10(largest)), 0), 9) if largest else 0


def in_units(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title
