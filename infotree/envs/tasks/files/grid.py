"""Finding the header in the cells of a CSV file or a sheet, and naming the cells below it."""

import logging
from collections.abc import Sequence

from infotree.envs.tasks.files.cells import Rows, count_known, plain_name, without_repeats

logger = logging.getLogger(__name__)

Grid = Sequence[tuple[str, list[str]]]  # the rows that are not empty, each with its location

HEADER_SEARCH_ROWS = 20  # how many rows at the top are searched for the header


def is_filled(cells: Sequence[str]) -> bool:
    return any(map(str.strip, cells))


def find_header(grid: Grid) -> int:
    """Return the index of the header row.

    That is the first row with two usual column names, or else the first with one usual name or two filled cells.
    """
    top = [[cell for cell in cells if cell.strip()] for _, cells in grid[:HEADER_SEARCH_ROWS]]
    named = (i for i, cells in enumerate(top) if count_known(cells) > 1)
    likely = (i for i, cells in enumerate(top) if len(cells) > 1 or count_known(cells))
    return next(named, next(likely, 0))


def named_rows(grid: Grid, source: str, advice: str = "") -> Rows:
    """Yield the rows below the header as dicts. `advice` is added to the error about a row of the wrong length."""
    if not grid:
        return
    start = find_header(grid)
    place, names = grid[start]
    header = [name.strip() or f"column {number}" for number, name in enumerate(names, 1)]
    try:
        without_repeats([(plain_name(name) if count_known([name]) else name, None) for name in header])
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    if start:
        title = " / ".join(" ".join(filter(None, cells)) for _, cells in grid[:start])
        logger.warning("%s: the header is at %s. What is above it is taken for a title: %.300r", source, place, title)
    body = grid[start + 1 :]
    # Some programs end every row with a separator. An extra cell in only some rows may be a cell that was split.
    ends_empty = len(body) > 1 and all(len(cells) == len(header) + 1 and not cells[-1] for _, cells in body)
    first = names[0].strip()
    for place, cells in body:
        if cells[0].strip("\ufeff ") == first and [c.strip("\ufeff ") for c in cells] == [n.strip() for n in names]:
            continue  # a repeated header, where two files were joined
        if len(cells) != len(header) + ends_empty:
            raise ValueError(f"{place}: {len(cells)} cells, but the header has {len(header)}. {advice}".strip())
        yield place, dict(zip(header, cells, strict=False))
