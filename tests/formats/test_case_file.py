import re
import shutil

import pytest

from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.formats import bundled_cases, init, load
from tests import public_data
from tests.formats.compare import plain


def test_bundled_cases_load():
    sizes = {name: len(load(name).prosumers) for name in bundled_cases()}
    assert list(sizes.values()) == [4, 4, 4, 8, 4, 4, 4, 16]
    assert "33-bus" in bundled_cases()["ieee33-4"]
    assert load("ieee33-4-preferences").time_weights().min() == 0.8


@pytest.mark.parametrize(("name", "links", "buses"), [("siouxfalls-69", 76, 69), ("anaheim-533", 914, 533)])
def test_cities_load_and_copy(tmp_path, name, links, buses):
    source = public_data.city_case(name)
    case = load(source)
    assert (case.name, len(case.roads.network.tail), len(case.grid.network.bus)) == (name, links, buses)
    assert plain(load(init(tmp_path, source))) == plain(case)


def test_init_copies_a_case_and_never_overwrites(tmp_path):
    path = init(tmp_path / "a" / "study", "ieee33-8")
    assert plain(load(path.parent)) == plain(load("ieee33-8"))
    assert load(path).name == "study"
    path.unlink()
    with pytest.raises(InputError, match=r"already holds ring12_net\.tntp"):
        init(path.parent)
    assert not path.exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("charge_kwh", "charge_kw", "`charge_kw` is unknown. Did you mean `charge_kwh`"),
        ("[substation]", "[substations]", "Did you mean `substation`"),
        ("format = 1", "format = 2", "newer format.*Upgrade"),
        ("ev_share = 0.05", "ev_share = 5", "between 0 and 1"),
        ("ev_share = 0.05", "ev_share = 0,05", "decimal point"),
        ("utility = 0.43", "utility = nan", r"\[\[prosumers\]\] number 3, `utility`"),
        ("bus = 23", "bus = 99", "prosumer P3: the feeder has no bus 99"),
        ('name = "P2"', "name = 'P1'", "two prosumers are named"),
        ('name = "P2"', "name = P2", "quotation marks"),
        ("link = [5, 9]", "link = [9, 5]", "station CS5: there is no link from 9 to 5"),
        ('prosumer = "P3"', 'prosumer = "P33"', "Did you mean `P3`"),
        ("min_voltage = 0.94", "min_voltage = 94", "no voltage can lie"),
        ('"ieee33.m"', "33", "must be text"),
    ],
)
def test_an_error_names_the_file_and_line(edit, old, new, message):
    path = edit(old, new)
    line = path.read_text().partition(new + ("\n" if new == "33" else ""))[0].count("\n") + 1
    with pytest.raises(InputError, match=f"{re.escape(str(path))}, line {line}: .*{message}"):
        load(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "", "`format` is missing"),
        ("bus = 18", "", r"number 2, `bus` is missing"),
        ("ieee33.m", "IEEE_33.m", r"no such file. Did you mean `ieee33\.m`"),
        ("ieee33.m", "ring12_net.tntp", r"a feeder is a \.m file"),
        ("[substation]", "[[substation]]", "expected one table"),
        ("0.05", "[" * 5000, "nested too deeply"),
        ("ev_share", "a." * 5000 + "b", "nested too deeply"),
    ],
    ids=lambda value: value[:12],
)
def test_other_errors(edit, old, new, message):
    with pytest.raises(InputError, match=message):
        load(edit(old, new))


def test_an_unknown_name_offers_a_bundled_one():
    with pytest.raises(InputError, match="Did you mean `ieee33-8`"):
        load("ieee33_8")


def test_windows_paths_and_keys_in_another_case(edit):
    edit("[drivers]\nvalue_of_time", "[Drivers]\nValue_Of_Time")
    path = edit('"ring12_net.tntp"', r'"new\ring12_net.tntp"')
    (path.parent / "new").mkdir()
    shutil.move(path.parent / "ring12_net.tntp", path.parent / "new")
    assert plain(load(path)) == plain(load("ieee33-4"))


def test_a_node_file_gives_coordinates(edit):
    path = edit("[grid]", 'nodes = "node.tntp"\n[grid]')
    (path.parent / "node.tntp").write_text("Node  X  Y ;\n1  0.5  2 ;\n2  3  -4 ;\n")
    assert load(init(path.parent / "copy", path)).roads.network.coordinates == {1: (0.5, 2), 2: (3, -4)}


@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_file_in_another_encoding(edit, encoding, newline):
    path = edit('"CS1"', '"Malmö"')
    clean = plain(load(path))
    for file in path.parent.iterdir():
        file.write_bytes(file.read_text("utf-8").replace("\t", "  ").replace("\n", newline).encode(encoding))
    assert plain(load(path)) == clean


def test_a_code_page_is_read_with_a_warning(edit):
    path = edit('"CS1"', '"Malmö"')
    path.write_bytes(path.read_text("utf-8").encode("cp1252"))
    with pytest.warns(JaxeqWarning, match="Windows-1252"):
        assert load(path).stations[0].name == "Malmö"


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.toml").open("wb") as file:
        file.truncate(17 << 20)
    with pytest.raises(InputError, match="limit of 16 MiB"):
        load(tmp_path / "big.toml")
