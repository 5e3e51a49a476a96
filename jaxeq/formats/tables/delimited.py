"""The one place where tables are parsed, as text or as sheets. They stream, so length costs no memory."""

import csv
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, dropwhile, islice
from pathlib import Path

from jaxeq.checks import column_key as column_key
from jaxeq.checks import listing, warn
from jaxeq.formats.tables import workbook
from jaxeq.formats.tables.numerals import Numerals
from jaxeq.formats.text import MAX_FILE_BYTES, error_at, read_lines

_DELIMITERS = "\t,;| "
_TITLE_LINES = 30  # The header is among these.
_SAMPLE_LINES = 1000  # These decide the decimal mark.

Row = tuple[int, list[str]]  # the line, and its cells
_Option = tuple[int, str, list[str]]  # a possible header: its line, its delimiter or sheet, and its cells


class Table:
    """A header and the rows below it. The header is the early line with most cells that are `known`."""

    def __init__(
        self,
        path: Path,
        known: Callable[[str], bool],
        max_bytes: int | None = MAX_FILE_BYTES,
        sheet: str | None = None,
    ) -> None:
        """In a workbook, the table is on `sheet`, or else on the sheet with the best such header."""
        self.path = path
        if workbook.is_workbook(path):
            self._open_sheet(workbook.sheet_names(path, sheet), known)
        else:
            self._open_text(known, max_bytes)

    def _open_text(self, known: Callable[[str], bool], max_bytes: int | None) -> None:
        path = self.path
        lines = read_lines(path, max_bytes)
        sample = list(islice(lines, _SAMPLE_LINES))
        early = [
            (n, line) for n, line in enumerate(sample[:_TITLE_LINES], 1) if line.strip(_DELIMITERS + "\n")
        ]
        options = [(n, mark, _split(line, mark)) for n, line in early for mark in _DELIMITERS]
        self.header_line, self._delimiter, self.header = self._find_header(options, known)
        body = sample[self.header_line :]
        cells = (cell for line in body for cell in _split(line, self._delimiter))
        # Semicolons come from spreadsheets that write decimal commas.
        self.numerals = Numerals(path, cells, "," if self._delimiter == ";" else ".")
        self.rows: Iterator[Row] = self._read_rows(chain(body, lines))

    def _open_sheet(self, names: list[str], known: Callable[[str], bool]) -> None:
        tops = {name: list(islice(workbook.read_sheet(self.path, name), _SAMPLE_LINES)) for name in names}
        options = [(n, name, cells) for name in names for n, cells in tops[name][:_TITLE_LINES] if any(cells)]
        self.header_line, name, self.header = self._find_header(options, known)
        hits = sum(map(known, self.header))
        if hits and (alike := {o for _, o, cells in options if o != name and sum(map(known, cells)) == hits}):
            warn(f"{self.path}: the sheet `{name}` is read, and not {listing(sorted(alike))}.")
        self.numerals = Numerals(
            self.path, (cell for _, cells in tops[name][self.header_line :] for cell in cells)
        )
        width, body = len(self.header), islice(workbook.read_sheet(self.path, name), self.header_line, None)
        self.rows = (
            (number, (cells + [""] * width)[:width])
            for number, cells in body
            if "".join(cells[:width]).strip() and not cells[0].lstrip().startswith("# ")
        )

    def _find_header(self, options: list[_Option], known: Callable[[str], bool]) -> _Option:
        if not options:
            raise error_at(self.path, None, "the table is empty. Start it with a row of column names.")

        def merit(option: _Option) -> tuple[int, int]:
            cells = [cell for cell in option[2] if cell.strip()]
            hits = sum(map(known, cells))
            return hits, (hits - len(cells) if hits else -option[0])

        line, delimiter, header = max(options, key=merit)
        width = max((i + 1 for i, cell in enumerate(header) if cell.strip()), default=0)
        return line, delimiter, [cell.strip() for cell in header[:width]]

    def _read_rows(self, lines: Iterator[str]) -> Iterator[Row]:
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True)
        width, above = len(self.header), self.header_line
        try:
            for cells in reader:
                if not cells or len(cells) != width or cells[0].lstrip()[:1] in ("", "#"):
                    if not "".join(cells).strip() or cells[0].lstrip().startswith("# "):
                        continue
                    cells = self._fitted(above + reader.line_num, cells)
                yield above + reader.line_num, cells
        except csv.Error as error:
            message = f"the row cannot be split ({error}). Check its quotation marks."
            raise error_at(self.path, above + reader.line_num, message) from None

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        width = len(self.header)
        if len(cells) < width or "".join(cells[width:]).strip():
            remedy = (
                "Is the file cut short?"
                if len(cells) < width
                else "Name every column, and put quotes round a cell that holds the separator."
            )
            raise error_at(
                self.path, line, f"the row has {len(cells)} cells, and the header {width}. {remedy}"
            )
        return cells[:width]


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def read_grid(path: Path, sheet: str | None) -> tuple[Numerals, list[Row]]:
    """How to read the numbers of a table with no known header, and its rows without titles and blanks."""
    mark = "\t"
    if workbook.is_workbook(path):
        names = workbook.sheet_names(path, sheet)
        sheets = {name: _filled(workbook.read_sheet(path, name)) for name in names}
        if len(found := [name for name in names if len(sheets[name]) > 1]) > 1:
            raise error_at(
                path, None, f"it has the sheets {listing(found)}. Name the trips' as `matrix` (--matrix)."
            )
        rows = sheets[found[0]] if found else []
        width = max((len(cells) for _, cells in rows), default=0)
        margin = min((next(k for k, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
        rows = [(number, (cells + [""] * width)[margin:width]) for number, cells in rows]
    else:
        lines = list(read_lines(path))
        last = next((line.strip() for line in reversed(lines) if line.strip()), "")
        mark = next((mark for mark in "\t;|," if mark in last), " ")
        rows = _filled(enumerate((_split(line.strip(" \n"), mark) for line in lines), 1))
    sample = islice((cell for _, cells in rows for cell in cells), 100 * _SAMPLE_LINES)
    return Numerals(path, sample, "," if mark == ";" else "."), rows


def _filled(rows: Iterable[Row]) -> list[Row]:
    """The rows from the first with two cells or more, without blank ones."""
    tidy = ((number, [cell.strip() for cell in cells]) for number, cells in rows)
    return [row for row in dropwhile(lambda row: sum(map(bool, row[1])) < 2, tidy) if any(row[1])]
