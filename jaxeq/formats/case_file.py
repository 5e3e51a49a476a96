"""The TOML case file, and the cases that come with the package."""

import dataclasses
import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os.path import isfile
from pathlib import Path
from typing import Any

from jaxeq import checks
from jaxeq.case import LISTS, Case, Drivers, Grid, Roads, Substation
from jaxeq.checks import FieldError, suggest
from jaxeq.errors import InputError
from jaxeq.formats.feeders.inventory import Assets
from jaxeq.formats.network_files import PathName, companions, read_assets, read_both, read_feeder
from jaxeq.formats.roads.nodes import by_name
from jaxeq.formats.roads.reading_choices import CHOICES, Choices
from jaxeq.formats.tables.profile_table import ProfileTable
from jaxeq.formats.text import check_file, error_at, read_text
from jaxeq.periods import Periods

FORMAT = 1
MAX_CASE_BYTES = 16 << 20

_BUNDLED = Path(__file__).parents[1] / "cases"
_TABLES = {"drivers": Drivers, "roads": Roads, "grid": Grid, "substation": Substation, "periods": Periods}
_READING = {"roads": ["nodes", *CHOICES], "grid": ["rating_scale", "assets"]}  # act as files are read
_FILES = ("network", "trips", "nodes", "profiles")
_PATH = re.compile(
    r"""\b((?:network|trips|nodes|profiles)[ \t]*=[ \t]*)("[^"\n]*"|'[^'\n]*')""", re.IGNORECASE
)
_HINTS = {
    r"=\s*-?\d+,\d": "Write numbers with a decimal point, and no thousands separator.",
    r"[“”‘’]": 'Use straight quotation marks (").',
    r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
    r"=\s*[^\W\d]": "Put text in quotation marks.",
    r"^[^=\[#]+$": "Start a title or a comment with #.",
}


def bundled_cases() -> dict[str, str]:
    """The names that `load` knows, each with a line on what the case is."""
    paths = sorted(_BUNDLED.glob("*.toml"), key=lambda path: [part.zfill(9) for part in path.stem.split("-")])
    return {path.stem: read_text(path).partition("\n")[0].lstrip("# ") for path in paths}


def load(source: PathName) -> Case:
    """Read a case: a case file, a folder that holds a case.toml, or the name of a bundled case."""
    return _CaseFile(source).case()


def init(directory: PathName, source: PathName = "ieee33-4") -> Path:
    """Copy a case with its network files into `directory`, and return the path of its case.toml.

    Nothing is overwritten: if one of the files is there already, none is written.
    """
    directory, original = Path(directory), _CaseFile(source)
    named = [*original.paths("roads").values(), *original.paths("grid").values()]
    named += original.paths("periods").values() if "periods" in original.data else ()
    files: dict[str, Path] = {}
    for path in [*named, *companions(original.paths("roads")["network"])]:
        check_file(path)
        if path.suffix.lower() == ".dss":
            raise error_at(
                path, None, "an OpenDSS circuit may draw on any other file. Copy the folder yourself."
            )
        if not files.setdefault(path.name, path).samefile(path):
            raise error_at(original.path, None, f"two of its files are named {path.name}. Rename one.")
    text = _PATH.sub(lambda key: key[1] + re.sub(r"(?<=^.).*/", "", key[2]), original.text)
    try:
        contents = {name: path.read_bytes() for name, path in files.items()} | {"case.toml": text.encode()}
        if taken := [name for name in contents if (directory / name).exists()]:
            raise error_at(
                directory, None, f"it already holds {checks.listing(taken)}. Choose another folder."
            )
        directory.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            with (directory / name).open("xb") as file:
                file.write(content)
    except OSError as error:
        raise error_at(directory, None, f"the case cannot be copied there ({error.strerror}).") from None
    return directory / "case.toml"


def _find(source: PathName) -> Path:
    path = Path(source)
    for candidate in (path, path / "case.toml"):
        if isfile(candidate):
            return candidate
    names = bundled_cases()
    if str(source) in names:
        return _BUNDLED / f"{source}.toml"
    if len(path.parts) == 1 and not path.suffix:
        raise InputError(
            f"`{source}` is not a case file, a folder with a case.toml or a bundled case. "
            f"{suggest(path.name, names)} The bundled cases are {', '.join(names)}."
        )
    return path if path.suffix else path / "case.toml"


class _CaseFile:
    """A parsed case file that can say on which line a key stands."""

    def __init__(self, source: PathName) -> None:
        self.path = _find(source)
        # In TOML, the backslashes of a Windows path would be escapes.
        self.text = _PATH.sub(
            lambda key: key[1] + re.sub(r"\\\\|\\(?!u00[0-9a-fA-F]{2})", "/", key[2]),
            read_text(self.path, MAX_CASE_BYTES),
        )
        data = self._parse()
        with self._at(""):
            _check_format(next((value for key, value in data.items() if key.lower() == "format"), None))
            self.data = _known_keys(data, ["format", *_TABLES, *LISTS], ["drivers", "roads", "grid"])

    def case(self) -> Case:
        parts: dict[str, Any] = {name: self._part(name) for name in ("drivers", "substation")}
        for name in LISTS:
            if not isinstance(self.data.get(name, []), list):
                raise error_at(self.path, self._line(name), f"start each of the {name} with [[{name}]].")
        roads, keys = self.paths("roads"), self._keys("roads")
        with self._at("roads"):
            choices = Choices(**{name: keys[name] for name in CHOICES if name in keys})
        network, trips = read_both(roads["network"], roads["trips"], roads.get("nodes"), choices)
        parts["roads"] = self._part("roads", network=network, trips=trips)
        assets = self._assets(parts["substation"])
        feeder, parts["substation"] = assets.feeder, assets.substation
        if (scale := self._keys("grid").get("rating_scale")) is not None:
            with self._at("grid"):
                scale = checks.number("rating_scale", scale, checks.RATING)
                feeder = dataclasses.replace(feeder, rating_mva=scale * feeder.rating_mva)
        parts["grid"] = self._part("grid", network=feeder)
        buses = by_name(dict(zip(feeder.bus.tolist(), feeder.bus_names or (), strict=False)))
        named = dict.fromkeys(("node", "link", "pairs"), by_name(network.node_names)) | {"bus": buses}
        for name in LISTS:
            rows = (self._keys(name, row) for row in range(len(self.data.get(name, []))))
            sites = ({key: _numbered(row[key], named[key]) for key in named if key in row} for row in rows)
            parts[name] = [self._part(name, row, **site) for row, site in enumerate(sites)]
            parts[name] += getattr(assets, name, ())
        name = self.path.absolute().parent.name if self.path.stem == "case" else self.path.stem
        table = ProfileTable(self.paths("periods")["profiles"]) if "periods" in self.data else None
        if table:
            with self._at("periods"):
                hours = checks.number("hours", self._keys("periods").get("hours", 1.0), checks.POSITIVE)
            parts["periods"] = table.periods(hours)
        try:
            return Case(name=name or "case", **parts)
        except FieldError as error:
            if table and error.group == "periods":
                raise table.error(error) from None
            raise error_at(self.path, self._line(error.group, error.row, error.field), str(error)) from None

    def paths(self, table: str) -> dict[str, Path]:
        """The files that a table names, by key."""
        keys = self._keys(table)
        with self._at(table):
            named = {key: checks.text(key, keys[key]) for key in _FILES if key in keys}
        return {key: self.path.parent / name.replace("\\", "/") for key, name in named.items()}

    def _assets(self, stated: Substation) -> Assets:
        """The feeder, with its units if they are asked for. The case's own terms go before the file's."""
        path, wanted = self.paths("grid")["network"], self._keys("grid").get("assets", False)
        with self._at("grid"):
            if not isinstance(wanted, bool):
                raise FieldError(f"`assets` must be true or false, not {wanted!r:.60}.", "assets")
        if not wanted:
            return Assets(read_feeder(path), stated, (), (), ())
        priced = stated.import_price is not None or stated.export_price is not None
        found = read_assets(path, batteries="periods" in self.data, substation=not priced)
        terms = {key: getattr(stated, key) for key in self._keys("substation")}
        return found._replace(substation=dataclasses.replace(found.substation, **terms))

    def _keys(self, table: str, row: int | None = None) -> dict[str, Any]:
        fields = dataclasses.fields((_TABLES | LISTS)[table])
        known = [field.name for field in fields if field.name not in ("link_toll", "labels")]
        known += _READING.get(table, [])
        required = [field.name for field in fields if field.default is dataclasses.MISSING]
        with self._at(table, row):
            return _known_keys(
                self.data.get(table, {}) if row is None else self.data[table][row], known, required
            )

    def _part(self, table: str, row: int | None = None, **read: Any) -> Any:
        kind, keys = (_TABLES | LISTS)[table], self._keys(table, row) | read
        with self._at(table, row):
            return kind(
                **{field.name: keys[field.name] for field in dataclasses.fields(kind) if field.name in keys}
            )

    def _parse(self) -> dict[str, Any]:
        try:
            if not re.search(r"(?m)^[ \t\[]*+(?:[\w-]++\.){40}", self.text):
                return tomllib.loads(self.text)
        except RecursionError:
            pass
        except ValueError as error:
            fault, _, place = str(error).partition(" (at ")
            lines = self.text.split("\n")
            number = int(found[1]) if (found := re.match(r"line (\d+)", place)) else len(lines)
            line = lines[number - 1][:200].strip()
            hint = next((hint for sign, hint in _HINTS.items() if re.search(sign, line)), "")
            raise error_at(
                self.path, number, f"`{line:.60}` is not TOML ({fault:.100}). {hint}".strip()
            ) from None
        raise error_at(self.path, None, "its lists or keys are nested too deeply.")

    @contextmanager
    def _at(self, table: str, row: int | None = None) -> Iterator[None]:
        try:
            yield
        except FieldError as error:
            place = (
                ""
                if not table
                else f"in [{table}], "
                if row is None
                else f"in [[{table}]] number {row + 1}, "
            )
            raise error_at(self.path, self._line(table, row, error.field), f"{place}{error}") from None

    def _line(self, table: str, row: int | None = None, key: str = "") -> int | None:
        """The line of a key, or else of its table's header."""
        inside, to_pass, header = not table, row or 0, None
        for number, line in enumerate(self.text.lower().split("\n"), 1):
            if opened := re.match(r"\s*+\[++\s*+([^\W\d][\w-]*+)", line):
                if not table and opened[1] == key.lower():
                    return number
                inside = opened[1] == table and to_pass == 0
                to_pass -= opened[1] == table
                header = number if inside else header
            elif inside and key and line.partition("=")[0].strip(" \t\"'") == key.lower():
                return number
        return header


def _numbered(value: Any, named: dict[str, int], depth: int = 2) -> Any:
    """A bus, a node, a link or a list of pairs, with numbers for what it gives by name."""
    if isinstance(value, list) and depth:
        return [_numbered(item, named, depth - 1) for item in value]
    return named.get(value, named.get(value.lower(), value)) if isinstance(value, str) else value


def _check_format(version: Any) -> None:
    if version is None:
        raise FieldError(f"the key `format` is missing. Start a case file with the line `format = {FORMAT}`.")
    if type(version) is int and version > FORMAT:
        raise FieldError(
            f"this file has a newer format than {FORMAT}, the last known here. Upgrade jaxeq.", "format"
        )
    if type(version) is not int or version < 1:
        raise FieldError(f"`format` must be {FORMAT}, not {version!r:.60}.", "format")


def _known_keys(table: Any, known: list[str], required: Iterable[str]) -> dict[str, Any]:
    """The table with its keys in lower case."""
    if not isinstance(table, dict):
        raise FieldError(f"expected one table of keys, not {table!r:.60}.")
    keys: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() not in known:
            raise FieldError(f"the key `{key:.60}` is unknown. {suggest(key, known)}", key)
        if key.lower() in keys:
            raise FieldError(f"the key `{key}` stands twice, in different case. Spell it one way.", key)
        keys[key.lower()] = value
    if missing := [key for key in required if key not in keys]:
        raise FieldError(f"`{missing[0]}` is missing. Add it.")
    return keys
