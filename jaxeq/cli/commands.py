"""One function a command. Each calls its Python twin, and hands back what there is to print."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jaxeq
from jaxeq.cli.process import start_jax, status_line
from jaxeq.cli.sweep import run_sweep, take_scenarios


class Report(NamedTuple):
    """What a command prints, made only in the form that is asked for."""

    text: Callable[[], str]
    data: Callable[[], dict[str, Any]]
    problem: str | None = None  # why there is no answer


def solve(arguments: Namespace) -> Report:
    """`jaxeq solve`"""
    return _solved(jaxeq.load(arguments.case), "solve", _options(arguments))


def assign(arguments: Namespace) -> Report:
    """`jaxeq assign`"""
    from jaxeq.formats.roads.reading_choices import CHOICES

    options = _options(arguments)
    reading = {name: options.pop(name) for name in ("network", "trips", "nodes", *CHOICES) if name in options}
    weights = {name: options.pop(name) for name in ("toll_weight", "distance_weight") if name in options}
    return _solved(replace(jaxeq.read_roads(**reading), **weights), "assign", options)


def share(arguments: Namespace) -> Report:
    """`jaxeq share`"""
    return _solved(jaxeq.load(arguments.case), "share", _options(arguments))


def sensitivity(arguments: Namespace) -> Report:
    """`jaxeq sensitivity`"""
    case = jaxeq.load(arguments.case)
    start_jax()
    try:
        with status_line() as progress:
            result = jaxeq.sensitivity(case, progress=progress, **_options(arguments))
    except jaxeq.SolveError as error:
        return _report(case, error.result, str(error))
    return Report(result.__str__, result.to_dict)


def certify(arguments: Namespace) -> Report:
    """`jaxeq certify`"""
    case = jaxeq.load(arguments.case)
    start_jax()
    try:
        with status_line() as progress:
            certificate = jaxeq.certify(case, progress=progress, **_options(arguments))
    except jaxeq.SolveError as error:
        failed = _report(case, error.result, str(error))
        return failed._replace(data=lambda: failed.data() | {"certified": False})
    problem = None if certificate.certified else "not certified: " + " ".join(certificate.reasons[:1])
    return Report(certificate.__str__, certificate.to_dict, problem)


def sweep(arguments: Namespace) -> Report:
    """`jaxeq sweep`"""
    summary = run_sweep(arguments.case, _options(arguments))
    return Report(summary.__str__, summary.to_dict)


def hosting(arguments: Namespace) -> Report:
    """`jaxeq hosting`"""
    from jaxeq.planning.answer import FILES
    from jaxeq.report.files import check_writable

    case, options = jaxeq.load(arguments.case), _options(arguments)
    scenarios = take_scenarios(options)
    out = options.pop("out", None)
    overwrite = options.pop("overwrite", False)
    if out is not None:
        check_writable(out, FILES, overwrite)
    start_jax()
    with status_line() as progress:
        answer = jaxeq.hosting(case, scenarios, progress=progress, **options)
    if out is not None:
        answer.save(out, overwrite=overwrite)
    failed = scenarios is None and answer.status in ("infeasible", "undecided", "invalid_input")
    return Report(
        answer.__str__, answer.to_dict, f"no limit was found ({answer.status})." if failed else None
    )


def check_gpu(arguments: Namespace) -> Report:
    """`jaxeq check-gpu`"""
    from jaxeq.cli.gpu_check import compare

    comparison = compare(jaxeq.load(arguments.case), **_options(arguments))
    return Report(comparison.__str__, comparison.to_dict, comparison.problem)


def cases(_: Namespace) -> Report:
    """`jaxeq cases`"""
    bundled = jaxeq.bundled_cases()
    lines = [f"{name:<{max(map(len, bundled))}}  {description}" for name, description in bundled.items()]
    return Report(lambda: "\n".join(lines), lambda: {"cases": bundled})


def init(arguments: Namespace) -> Report:
    """`jaxeq init`"""
    path = jaxeq.init(**_options(arguments))
    return Report(lambda: f"Wrote {path}. Edit it, then run: jaxeq solve {path}", lambda: {"case": str(path)})


def _options(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name not in ("command", "case", "json")}


def _solved(subject: Any, job: str, options: dict[str, Any]) -> Report:
    from jaxeq.api.drivers import runs_natively
    from jaxeq.report import check_destination

    out, overwrite, problem = options.pop("out", None), options.pop("overwrite", False), None
    if out is not None:
        check_destination(out, overwrite)
    if not (job == "assign" and runs_natively(options.get("method", "newton"))):
        start_jax()
    try:
        with status_line() as progress:
            result = getattr(jaxeq, job)(
                subject, **options, **({} if job == "share" else {"progress": progress})
            )
    except jaxeq.SolveError as error:
        result, problem = error.result, str(error)
    if out is not None:
        jaxeq.save(subject, result, out, overwrite=overwrite)
    return _report(subject, result, problem)


def _report(subject: Any, result: Any, problem: str | None) -> Report:
    from jaxeq.formats.results import to_dict

    return Report(lambda: jaxeq.summary(subject, result), lambda: to_dict(result), problem)
