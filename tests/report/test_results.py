"""The saved format."""

import json
from dataclasses import fields, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeq.equilibrium import Equilibrium, Status
from jaxeq.errors import InputError
from jaxeq.formats.results import load_result, to_dict
from tests.report.conftest import SAVED

DATA = json.loads(SAVED.read_text())


def reloaded(folder, data, encoding="utf-8"):
    (folder / "result.json").write_text(json.dumps(data), encoding)
    return load_result(folder)


def test_a_file_of_format_1_opens(equilibrium):
    assert type(equilibrium) is Equilibrium
    assert equilibrium.status == Status.CONVERGED
    assert equilibrium.converged is True
    np.testing.assert_allclose(equilibrium.prices, [0.41, 0.4423394, 0.3938718, 0.44], atol=1e-7)
    assert equilibrium.routes.links.dtype == int
    assert equilibrium.history["prices"].shape == (6, 4)
    assert np.isnan(equilibrium.history["residual"][-1])
    assert equilibrium.details == {"lower_bound": 54936.12, "rounds": 4}


@pytest.mark.parametrize("kind", ["equilibrium", "assignment", "sharing"])
def test_every_kind_comes_back_whole(request, tmp_path, kind):
    result = request.getfixturevalue(kind)
    data = to_dict(replace(result, _state=np.ones(3)))
    assert list(data) == ["format", "kind", *(f.name for f in fields(result) if f.name != "_state")]
    assert (data["format"], data["kind"], data["status"]) == (1, kind, "converged")
    again = reloaded(tmp_path, data)
    assert jax.tree.structure(again) == jax.tree.structure(result)
    np.testing.assert_equal(jax.tree.leaves(again), jax.tree.leaves(result))


def test_jax_arrays_give_the_same_json(equilibrium):
    assert to_dict(jax.tree.map(jnp.asarray, equilibrium)) == to_dict(equilibrium)


def test_numbers_that_are_not_finite_become_null(failed, tmp_path):
    data = json.loads(json.dumps(to_dict(failed), allow_nan=False))
    assert (data["status"], data["residual"], data["prices"]) == ("infeasible", None, [None] * 4)
    assert np.isnan(reloaded(tmp_path, data).prices).all()


def test_a_batch_is_refused(equilibrium):
    with pytest.raises(InputError, match="one scenario"):
        to_dict(replace(equilibrium, status=np.zeros(3, int)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_shell_redirect_opens(tmp_path, encoding):
    assert reloaded(tmp_path, DATA, encoding).prices.tolist() == DATA["prices"]


def test_keys_from_a_later_version_are_skipped(tmp_path, equilibrium):
    assert to_dict(reloaded(tmp_path, DATA | {"emissions": [1]})) == to_dict(equilibrium)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1], "not a result"),
        (DATA | {"format": 2}, "format 2 is newer.*upgrade"),
        (DATA | {"kind": "sweep"}, "`kind` must be one of equilibrium"),
        (DATA | {"status": 0}, "`status` must be one of converged"),
        ({key: value for key, value in DATA.items() if key != "prices"}, "`prices` is missing"),
        (DATA | {"prices": ["0.41"]}, "`prices` must be a list of numbers"),
        (DATA | {"utility": [1.0]}, "`utility` must be a number"),
        (DATA | {"iterations": 10**400}, "too large"),
        (DATA | {"history": {"prices": [[1], [1, 2]]}}, "`history.prices` must be a rectangular"),
        (DATA | {"routes": DATA["routes"] | {"links": [0]}}, "do not fit together"),
    ],
)
def test_a_damaged_result_names_the_file_and_the_key(tmp_path, data, message):
    with pytest.raises(InputError, match=f"result.json.*{message}"):
        reloaded(tmp_path, data)


@pytest.mark.parametrize(
    ("text", "message"),
    [(None, "no such file"), (SAVED.read_text()[:300], r"line \d+ is not valid JSON"), ("[" * 10**6, "")],
    ids=["missing", "cut", "nested"],
)
def test_a_file_that_is_not_json_is_refused(tmp_path, text, message):
    if text:
        (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=f"result.json.*{message}"):
        load_result(tmp_path / "result.json")


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=5,
)


@given(key=st.sampled_from(list(DATA)), value=ANY_JSON)
def test_any_value_gives_a_result_or_an_input_error(tmp_path_factory, key, value):
    try:
        outcome = reloaded(tmp_path_factory.getbasetemp(), DATA | {key: value})
    except InputError as error:
        outcome = error
    assert isinstance(outcome, Equilibrium | InputError)
