"""What each command computes and shows."""

from typing import Any, NamedTuple

import numpy as np

from ruinjax.compare import cross_validate
from ruinjax.errors import InputError
from ruinjax.methods.method import Method
from ruinjax.optimize.search import frontier
from ruinjax.optimize.search import optimize as search
from ruinjax.optimize.training import train_policy
from ruinjax.problems.worst_case import WorstCase
from ruinjax.results import Status
from ruinjax.solve import answer, applicable
from ruinjax.spec import choice, instance
from ruinjax.study.files import Study
from ruinjax.study.vocabulary import call
from ruinjax.text import measured, table
from ruinjax.tracing import double_precision, to_numpy

SHORT = 3
_OPTIMIZERS = ("adabelief", "adagrad", "adam", "adamax", "amsgrad", "lbfgs", "lion", "rmsprop", "rprop", "sgd", "yogi")


class Outcome(NamedTuple):
    text: str
    answer: dict[str, Any]
    exit_code: int


@double_precision
def run(study: Study) -> Outcome:
    problem, stored = study.problem, dict[str, Any](settings=study.method)
    if study.train is None:
        result = to_numpy(answer(problem, study.method))
    else:
        result = call(train_policy, study.train, "train", problem=problem, method=study.method, optimizer=None)
    cells = zip(*map(np.ravel, (problem.points, result.value, result.error)), strict=True)
    rows = [(f"{point:g}", measured(value, error)) for point, value, error in cells]
    kind = "one standard error" if result.statistical else "estimated error"
    lines = [table([problem.axis, type(problem).__name__], rows), "", f"method: {result.method} (+/- {kind})"]
    lines.append(f"status: {result.status}")
    if result.status == Status.NO_RUIN_SEEN:
        lines.append("where no path was ruined, the error is a 95% upper bound")
    if result.policy is not None:
        lines += ["", result.policy.summary(np.ravel(problem.points)), ""]
    if hasattr(result.diagnostics, "printed_formula"):
        printed = ", ".join(f"{x:.6g}" for x in np.ravel(result.diagnostics.printed_formula))
        lines.append(f"the paper's formula, which is not the probability of ruin: {printed}")
    if study.replay is not None:
        policy = instance("problem", problem, WorstCase, "a WorstCase, to replay claims").policy  # type: ignore[attr-defined]
        stored["replay"] = replay = call(policy.replay, study.replay, "replay")
        verdict = "outside the guarantee: " + "; ".join(replay.breaches) if replay.breaches else "within the guarantee"
        lines.append(f"replay: final reserve {replay.final:.6g} against a bound of {replay.bound:.6g}, {verdict}")
    code = 0 if result.status in (Status.OK, Status.NO_RUIN_SEEN) else SHORT
    return Outcome("\n".join(lines), {**stored, "result": result}, code)


@double_precision
def check(study: Study) -> Outcome:
    methods: list[Method] | None = study.methods
    if methods is None and study.method is not None:
        others = [method for method in applicable(study.problem, checking=True) if method.name != study.method.name]
        methods = [*others, study.method]
    comparison = cross_validate(study.problem, methods, study.candidate)
    fields = {name: value for name, value in vars(comparison).items() if name != "problem"}
    code = {"agree": 0, "disagree": 1, "inconclusive": SHORT}[comparison.verdict]
    return Outcome(str(comparison), {"settings": methods, **fields}, code)


def optimize(study: Study) -> Outcome:
    if study.optimize is None:
        raise InputError(
            'optimize is missing; add [optimize.over] with barrier = { type = "Between", low = 0, high = 30 }'
        )
    settings = dict(study.optimize)
    given = {"problem": study.problem, "method": study.method}
    if "targets" in settings:
        found = call(frontier, settings, "optimize", **given)
        optima = found.optima
    else:
        optimizer = _optimizer(settings.pop("optimizer")) if "optimizer" in settings else None
        found = call(search, settings, "optimize", **given, optimizer=optimizer)
        optima = [found]
    short = any(optimum.status in ("not_converged", "infeasible") for optimum in optima)
    key = "frontier" if "targets" in settings else "optimum"
    return Outcome(str(found), {"settings": study.method, "optimize": study.optimize, key: found}, SHORT * short)


def _optimizer(table: Any) -> Any:
    import optax

    fields = dict(
        instance("optimize.optimizer", table, dict, 'a table such as { type = "adam", learning_rate = 0.02 }')
    )
    name = choice("optimize.optimizer.type", fields.pop("type", None), _OPTIMIZERS)
    for key, value in fields.items():
        instance(f"optimize.optimizer.{key}", value, (int, float), "a number")
    return call(getattr(optax, name), fields, "optimize.optimizer")
