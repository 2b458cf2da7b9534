"""Finding a table of samples in text, among titles, comments and other columns."""

import csv
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._run.printing import announce
from .cells import EITHER, SPACES, cells_of, find_delimiter, is_number, parsed, rows_of
from .columns import choose_columns, matches, resampled, weight_columns

SNIFFED = 64  # lines, spread over the file, so that titles are a minority
COMMENT = re.compile(r'\s*"?#(?!N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?)')  # but no spreadsheet's error
BLANK = re.compile(r'[\s,;|"\x1a]*')
FIELDS = re.compile(r"\s*#!\s*FIELDS\s")  # PLUMED's header
# A comment after the numbers.
REMARK = re.compile(r'(?<=[\d.])[\s,;]*\s#(?!N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?)[^"]*$')
LEGEND = re.compile(r'@\s*s\d+\s+legend\s+"(.*)"')
SUMMARY = re.compile(
    r"(grand )?total|sum|mean|average|avg|median|sd|se|std|std?\.? ?dev|var|variance"
    r"|min|max|count|(standard )?(deviation|error)|\d+%",
    re.IGNORECASE,
)
EVEN = 1e-2  # of a time step, which text may have rounded
WARMED_UP = "# Adaptation terminated"  # Stan's
WORD = re.compile(r"(?:[^\s,;\[]|\[[^\]]*\])+")  # w[0, 1] is one


class Layout(NamedTuple):
    delimiter: str
    numeric: list[int]  # the columns that mostly hold numbers
    width: int  # of most rows
    indexed: bool  # whether the first column only labels the rows


class Header(NamedTuple):
    line: int
    labels: list[str]
    certain: bool  # a comment with a word for each column may be just a comment


def read_text(origin: str, text: str, names: Sequence[str]) -> np.ndarray:
    """The `(n, dim)` points."""
    lines = text.split("\n")
    lines = _without_count(_from_xvg([REMARK.sub("", x) if "#" in x else x for x in lines]))
    content = [k for k, line in enumerate(lines) if _is_content(line)]
    try:
        layout = _layout([lines[k] for k in content], len(names))
        first = next((k for k in content if _is_full(lines[k], layout)), None)
        if first is None:
            raise ValueError(f"{origin} is not a .npy or .npz file, nor a table of numbers")
        if header := _header(lines[: first + 1], layout, names):
            chosen = choose_columns(origin, header.labels, names, lenient=not header.certain)
            chosen += weight_columns(header.labels, chosen)
        else:
            chosen = _by_position(origin, lines[:first], layout, names)
        rows = _rows(origin, lines, header, first, layout)
        points = _numbers(origin, rows, chosen, [*names, "weight"][: len(chosen)], layout.delimiter)
        if not header:
            _check_not_a_clock(origin, points, names)
        return resampled(points, len(names))
    except csv.Error as error:
        raise ValueError(f"{origin} is not a table, or has an unclosed quote: {error}") from error


def _from_xvg(lines: list[str]) -> list[str]:
    """GROMACS names its columns in lines for a plotting program. The first is the abscissa."""
    if not any(line.startswith(("@TYPE", "@ ")) for line in lines):
        return lines
    legends = [found[1] for line in lines if (found := LEGEND.match(line))]
    rest = ["" if line.startswith(("@", "&", "#")) else line for line in lines]
    width = len(next(filter(_is_content, rest), "").split())
    legends = legends if len(legends) == width - 1 else [f"x{k}" for k in range(width - 1)]
    place = next(k for k, line in enumerate(lines) if line.startswith("@"))
    rest[place] = " ".join(f'"{x}"' for x in ["time", *legends])
    return rest


def _without_count(lines: list[str]) -> list[str]:
    """A first line may give the numbers of rows and of columns."""
    content = [k for k, line in enumerate(lines) if _is_content(line)]
    counts = re.split(r"[\s,;]+", lines[content[0]].strip().strip(",;")) if content else []
    if len(counts) in (1, 2) and all(map(str.isdecimal, counts)):
        rows = sum(bool(re.match(r"\s*[-+.\d]", lines[k])) for k in content[1:])
        if rows in map(int, counts):
            return ["" if k == content[0] else line for k, line in enumerate(lines)]
    return lines


def _check_not_a_clock(origin: str, points: np.ndarray, names: Sequence[str]) -> None:
    """Evenly rising numbers are a time, or else a grid."""
    steps = np.diff(points[:, 0])
    if (
        len(names) > 1
        and len(steps) > 2
        and steps.min() > 0
        and np.ptp(steps) < EVEN * steps.mean()
    ):
        raise ValueError(
            f"the first column of {origin} rises evenly, so it may be a time and not {names[0]!r}. "
            "Add a line that names each column."
        )


def _is_summary(line: str, delimiter: str) -> bool:
    return bool(SUMMARY.fullmatch(next(filter(None, cells_of(line, delimiter)), "")))


def _is_content(line: str) -> bool:
    return not COMMENT.match(line) and not BLANK.fullmatch(line)


def _layout(lines: Sequence[str], dim: int) -> Layout:
    lines = [line for line in lines[:: max(1, len(lines) // SNIFFED)] if re.search(r"\d", line)]
    if not lines:
        return Layout(SPACES, [], 0, False)
    delimiter = find_delimiter(lines, dim)
    rows = [cells_of(line, delimiter) for line in lines]
    counts = Counter(c for row in rows for c, cell in enumerate(row) if is_number(cell))
    numeric = sorted(c for c, count in counts.items() if count > len(rows) / 2)
    firsts = [int(row[0]) for row in rows if row and row[0].isdecimal()]
    counting = len(firsts) > len(rows) / 2 and all(a < b for a, b in pairwise(firsts[1:]))
    width = Counter(map(len, rows)).most_common(1)[0][0]
    return Layout(delimiter, numeric, width, counting or 0 not in numeric)


def _is_full(line: str, layout: Layout) -> bool:
    cells = cells_of(line, layout.delimiter)
    return bool(layout.numeric) and all(
        c < len(cells) and is_number(cells[c]) for c in layout.numeric
    )


def _header(lines: Sequence[str], layout: Layout, names: Sequence[str]) -> Header | None:
    """The line that names most coordinates, or else the nearest. The last line holds numbers."""
    headers = []
    for k, line in enumerate(lines[:-1]):
        for labels in _readings(line, layout.delimiter):
            if layout.indexed and len(labels) == layout.width - 1:
                labels = ["", *labels]  # R leaves its row names without a label
            named = sum(map(bool, matches(labels, names)))
            if FIELDS.match(line) or _fits(labels, layout, bool(named), bool(COMMENT.match(line))):
                certain = bool(named or FIELDS.match(line) or not COMMENT.match(line))
                headers.append((named, certain, k, Header(k, labels, certain)))
                break
    return max(headers)[-1] if headers else None


def _fits(labels: Sequence[str], layout: Layout, named: bool, comment: bool) -> bool:
    if len(labels) != layout.width:
        # The last columns may be mostly empty, but only a delimiter shows which those are.
        sparse = not comment and layout.delimiter != SPACES
        return named and sparse and len(labels) > layout.numeric[-1]
    above = [labels[c] for c in layout.numeric if c or not layout.indexed]
    return named or (all(above) and not any(map(is_number, above)))


def _readings(line: str, delimiter: str) -> Iterator[list[str]]:
    """The ways in which a line could be a header."""
    if fields := FIELDS.match(line):
        yield line[fields.end() :].split()
        return
    if COMMENT.match(line):
        bare = line.lstrip().lstrip("#")
        yield cells_of(bare, delimiter)
        yield WORD.findall(bare.rpartition(":")[2])  # savetxt's header has its own delimiter
    yield cells_of(line, delimiter)
    if "[" in line and not COMMENT.match(line):
        yield WORD.findall(line)  # w[0,1] with no quotes


def _by_position(
    origin: str, above: Sequence[str], layout: Layout, names: Sequence[str]
) -> list[int]:
    columns, dim = layout.numeric, len(names)
    columns = columns[1:] if layout.indexed and columns[0] == 0 else columns
    if len(columns) != dim:
        raise ValueError(
            f"{origin} has {len(columns)} columns of samples and no header that fits them, but the "
            f"potential has {dim} coordinates. Add a line that names each column."
        )
    for k, line in enumerate(above if dim > 1 else ()):
        found = matches(WORD.findall(line), names)
        if all(found) and found != sorted(found):
            raise ValueError(
                f"line {k + 1} of {origin} has the names in another order than {list(names)}, but "
                f"not one for each of the {layout.width} columns: {line.strip()!r}"
            )
    return columns


def _rows(
    origin: str, lines: Sequence[str], header: Header | None, first: int, layout: Layout
) -> Iterator[tuple[int, list[str]]]:
    """Each row of samples, with the number of its line."""
    delimiter, heading = layout.delimiter, lines[header.line] if header else None
    widest = max(layout.width, len(header.labels) if header else 0)
    start = header.line + 1 if header else first
    # A first row with a bad cell is no title. Lines above and below with no numbers are.
    while not header and start and _is_row(lines[start - 1], layout):
        start -= 1
    if not header and _is_numbering(cells_of(lines[start], delimiter)):
        heading = lines[start]
    last = next(k for k in reversed(range(len(lines))) if _has_numbers(lines[k], layout))
    summaries = []
    while last > first and (
        not _is_content(lines[last]) or _is_summary(lines[last].replace(":", " "), delimiter)
    ):
        summaries += [last + 1] * _is_content(lines[last])
        last -= 1
    if summaries:
        announce(
            [f"The totals or averages from line {summaries[-1]} of {origin} on were left out."]
        )
    orders: dict[int, list[int]] = {}  # of the columns from a line on, where a later header differs
    kept: list[int] = []
    chain = 0  # where the rows of the latest of several joined files start
    for k in range(start, last + 1):
        line = lines[k]
        if line == heading:
            chain, orders[k] = len(kept), []
        elif header and not _is_full(line, layout) and (order := _reordered(line, header, layout)):
            chain, orders[k] = len(kept), order
        elif line.startswith(WARMED_UP):
            del kept[chain:]
        elif FIELDS.match(line) and header and line.split()[2:] != header.labels:
            raise ValueError(f"line {k + 1} of {origin} changes the FIELDS; split the file there")
        elif _is_content(line) and (k >= first or _has_numbers(line, layout)):
            kept.append(k)
    read: list[int] = []  # the lines of the present row: a quoted cell may span several

    def feed() -> Iterator[str]:
        for k in kept:
            read.append(k + 1)
            yield lines[k] + "\n"

    for cells in rows_of(feed(), delimiter):
        if not layout.numeric[-1] < len(cells) <= widest:
            raise ValueError(
                f"line {read[0]} of {origin} has {len(cells)} cells, where {layout.width} are "
                f"expected: {lines[read[0] - 1].strip()[:80]!r}"
            )
        if len(read) > 1 and _is_full(lines[read[-1] - 1], layout):
            raise ValueError(f"line {read[0]} of {origin} has an unclosed quote")
        order = next((x for k, x in reversed(orders.items()) if k < read[0]), [])
        yield read[0], [cells[c] if c < len(cells) else "" for c in order] if order else cells
        read.clear()


def _reordered(line: str, header: Header, layout: Layout) -> list[int] | None:
    """Where another header with the same labels has each of the first one's columns."""
    for labels in _readings(line, layout.delimiter):
        labels = [""] * (len(header.labels) - len(labels)) + labels
        if sorted(labels) == sorted(header.labels) and len(set(labels)) == len(labels):
            return list(map(labels.index, header.labels))
    return None


def _is_numbering(cells: list[str]) -> bool:
    """pandas labels the columns of a bare array 0, 1, 2, and its index with nothing."""
    cells = cells if cells[0] else cells[1:]
    return cells == [str(c) for c in range(len(cells))]


def _is_row(line: str, layout: Layout) -> bool:
    cells = cells_of(line, layout.delimiter)
    return _has_numbers(line, layout) and (len(cells) == layout.width or all(map(is_number, cells)))


def _has_numbers(line: str, layout: Layout) -> bool:
    cells = cells_of(line, layout.delimiter) if _is_content(line) else []
    return any(is_number(cells[c]) for c in layout.numeric if c < len(cells))


def _numbers(
    origin: str,
    rows: Iterator[tuple[int, list[str]]],
    chosen: Sequence[int],
    names: Sequence[str],
    delimiter: str,
) -> np.ndarray:
    values = array("d")
    marks: dict[str, str] = {}  # the first cell with each decimal mark
    decimal_comma = delimiter == ";"  # which is what semicolons are for
    for line, cells in rows:
        for name, column in zip(names, chosen, strict=True):
            cell = cells[column] if column < len(cells) else ""
            value, mark = parsed(cell) or (math.nan, "")
            if math.isnan(value):
                raise ValueError(
                    f"{origin} has NaN in row {len(values) // len(names)}: line {line} has "
                    f"{cell!r} for {name!r}, which is no number"
                )
            if mark not in marks:
                marks[mark] = f"{cell!r} in line {line}"
            decimal_comma = decimal_comma or (mark == "," and not EITHER.fullmatch(cell))
            values.append(value)
    if "," in marks and ("." in marks or not decimal_comma):
        beside = f", and it also has {marks['.']}" if "." in marks else ""
        raise ValueError(
            f"{origin} has {marks[',']}{beside}. A comma could mark decimals or thousands there: "
            "save it with decimal points and no thousands separator."
        )
    return np.frombuffer(values).reshape(-1, len(names))
