"""Reading a study."""

import dataclasses
import json
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from ruinjax.core.errors import InputError, wrong
from ruinjax.core.spec import instance
from ruinjax.data.bootstrap import law_from
from ruinjax.data.claims import ClaimData, read_claims
from ruinjax.data.sheets import decode, read_bytes
from ruinjax.methods.method import Method
from ruinjax.problems.problem import Problem
from ruinjax.study.storage import FORMAT
from ruinjax.study.vocabulary import call, check_keys, from_plain

MAX_BYTES = 64 * 2**20
_TABLES = ("optimize", "sweep", "train", "replay", "bootstrap")
_KEYS = ("format", "title", "problem", "method", "methods", "candidate", *_TABLES)


class ClaimSource(NamedTuple):
    data: ClaimData
    law: str
    threshold: float

    def __str__(self) -> str:
        return f"claims ({self.law}): {self.data}\n"


@dataclasses.dataclass(frozen=True)
class Study:
    """`document` is the file as written, and `claims` the claim files that it names."""

    path: Path
    document: dict[str, Any]
    problem: Problem
    method: Method | None
    methods: list[Method] | None
    claims: dict[Path, ClaimSource]

    @property
    def title(self) -> str:
        return str(self.document.get("title", ""))

    @property
    def sources(self) -> list[Path]:
        return list(self.claims)


def read_study(path: Path) -> Study:
    document = _parse(decode(read_bytes(path, MAX_BYTES), unicode_only=True), path.suffix.lower() == ".json")
    if not isinstance(document, dict):
        raise InputError("the file must hold one table, with the key 'problem'")
    if document.get("format", FORMAT) != FORMAT:
        raise wrong("format", document["format"], f"this version reads format = {FORMAT}; a later one needs an upgrade")
    check_keys("", document, _KEYS, "a study")
    if "problem" not in document:
        raise InputError('problem is missing; add a [problem] table, such as one with type = "RuinProbability"')
    claims: dict[Path, ClaimSource] = {}
    problem = from_plain(_with_claim_files(document["problem"], "problem", path.parent, claims), "problem")
    method, methods = (from_plain(document.get(key), key) for key in ("method", "methods"))
    instance("problem", problem, Problem, "a problem, such as RuinProbability")
    for one in [method, *instance("methods", methods or [], list, "a list of tables, each headed [[methods]]")]:
        instance("method", one, (Method, type(None)), 'a table with a method\'s type, such as type = "MonteCarlo"')
    for key in _TABLES:
        instance(key, document.get(key, {}), dict, "a table")
    return Study(path, document, problem, method, methods, claims)


def _with_claim_files(value: Any, where: str, folder: Path, found: dict[Path, ClaimSource]) -> Any:
    """`value` with each ClaimFile table replaced by its law. A model beside one may leave out its rate."""
    if isinstance(value, list):
        return [
            x if type(x) is float else _with_claim_files(x, f"{where}[{i}]", folder, found) for i, x in enumerate(value)
        ]
    if not isinstance(value, dict):
        return value
    if value.get("type") != "ClaimFile":
        fields = {key: _with_claim_files(item, f"{where}.{key}", folder, found) for key, item in value.items()}
        if value.get("type") == "CramerLundberg" and found and (rate := list(found.values())[-1].data.rate):
            fields.setdefault("rate", rate)
        return fields
    options = {key: item for key, item in value.items() if key not in ("type", "path", "law", "threshold")}
    file = folder / instance(f"{where}.path", value.get("path", 0), str, "the claim file's path, relative to the study")
    source = found[file] = ClaimSource(
        call(read_claims, options, where, path=file), value.get("law", "Empirical"), value.get("threshold", 0.0)
    )
    return call(law_from, {"law": source.law, "threshold": source.threshold}, where, amounts=source.data.amounts)


def _parse(text: str, is_json: bool) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if key in table:
                raise ValueError(f"the key {key!r} is given twice")
            table[key] = value
        return table

    is_json = is_json or text.lstrip().startswith("{")
    try:
        return json.loads(text, object_pairs_hook=without_repeats) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
