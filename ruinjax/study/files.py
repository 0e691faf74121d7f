"""Reading a study."""

import dataclasses
import json
import re
import tomllib
from pathlib import Path
from typing import NamedTuple, cast

from ruinjax.core.errors import InputError, wrong
from ruinjax.core.spec import instance
from ruinjax.core.text import Units
from ruinjax.core.types import Document
from ruinjax.data.bootstrap import law_from
from ruinjax.data.claims import ClaimData, read_claims
from ruinjax.data.sheets import decode, read_bytes
from ruinjax.methods.method import Method
from ruinjax.problems.problem import Problem
from ruinjax.study.storage import FORMAT
from ruinjax.study.vocabulary import call, check_keys, from_plain

MAX_BYTES = 64 * 2**20
_TABLES = ("optimize", "sweep", "train", "replay", "bootstrap", "annual", "programmes", "units")
_KEYS = ("$schema", "format", "title", "problem", "method", "methods", "candidate", *_TABLES)


class ClaimSource(NamedTuple):
    data: ClaimData
    law: str
    threshold: float
    path: Path

    def __str__(self) -> str:
        return f"claims ({self.law}): {self.data}\n"


@dataclasses.dataclass(frozen=True)
class Study:
    """`document` is the file as written, and `claims` the claim files that it names, by the field that holds each."""

    path: Path
    document: Document
    problem: Problem
    method: Method | None
    methods: list[Method] | None
    claims: dict[str, ClaimSource]
    text: str

    @property
    def title(self) -> str:
        return str(self.document.get("title", ""))

    @property
    def units(self) -> Units:
        return cast(Units, call(Units, self.document.get("units", {}), "units"))

    @property
    def sources(self) -> list[Path]:
        return [source.path for source in self.claims.values()]


def read_study(path: Path) -> Study:
    text = decode(read_bytes(path, MAX_BYTES), unicode_only=True)
    document = _parse(text, path.suffix.lower() == ".json")
    if not isinstance(document, dict):
        raise InputError("the file must hold one table, with the key 'problem'")
    if type(stated := document.get("format", FORMAT)) not in (int, float):
        raise wrong("format", stated, f"must be a number without quotes: write format = {FORMAT}")
    if document.get("format", FORMAT) != FORMAT:
        raise wrong("format", document["format"], f"this version reads format = {FORMAT}; a later one needs an upgrade")
    check_keys("", document, _KEYS, "a study")
    if "problem" not in document:
        raise InputError('problem is missing; add a [problem] table, such as one with type = "RuinProbability"')
    claims: dict[str, ClaimSource] = {}
    problem = from_plain(_with_claim_files(document["problem"], "problem", path.parent, claims), "problem")
    method, methods = (from_plain(document.get(key), key) for key in ("method", "methods"))
    instance("problem", problem, Problem, "a problem, such as RuinProbability")
    for one in [method, *instance("methods", methods or [], list, "a list of tables, each headed [[methods]]")]:
        instance("method", one, (Method, type(None)), 'a table with a method\'s type, such as type = "MonteCarlo"')
    for key in _TABLES:
        instance(key, document.get(key, {}), dict, "a table")
    call(Units, document.get("units", {}), "units")
    stated = cast(tuple[Problem, Method | None, list[Method] | None], (problem, method, methods))
    return Study(path, document, *stated, claims, text)


def _with_claim_files(value: object, where: str, folder: Path, found: dict[str, ClaimSource]) -> object:
    """`value` with each ClaimFile table replaced by its law. A model beside one may leave out its rate."""
    if isinstance(value, list):
        return [
            x if type(x) is float else _with_claim_files(x, f"{where}[{i}]", folder, found) for i, x in enumerate(value)
        ]
    if not isinstance(value, dict):
        return value
    if value.get("type") != "ClaimFile":
        before = len(found)
        fields = {key: _with_claim_files(item, f"{where}.{key}", folder, found) for key, item in value.items()}
        is_read = isinstance(value.get("claims"), dict) and len(found) > before
        if value.get("type") in ("CramerLundberg", "Line") and is_read and (rate := list(found.values())[-1].data.rate):
            fields.setdefault("rate", rate)
        return fields
    options = {key: item for key, item in value.items() if key not in ("type", "path", "law", "threshold", "splice_at")}
    file = folder / instance(f"{where}.path", value.get("path", 0), str, "the claim file's path, relative to the study")
    source = found[where] = ClaimSource(
        call(read_claims, options, where, path=file), value.get("law", "Empirical"), value.get("threshold", 0.0), file
    )
    return call(
        law_from,
        {"law": source.law, "threshold": source.threshold, "splice_at": value.get("splice_at")},
        where,
        amounts=source.data.amounts,
    )


def _parse(text: str, is_json: bool) -> object:
    def without_repeats(pairs: list[tuple[str, object]]) -> Document:
        table: Document = {}
        for key, value in pairs:
            if key in table:
                raise ValueError(f"the key {key!r} is given twice")
            table[key] = value
        return table

    if fence := re.search(r"^\s*(```|~~~)", text, re.MULTILINE):
        line = text.count("\n", 0, fence.end()) + 1
        if '"""' not in text[: fence.start()] and "'''" not in text[: fence.start()]:
            raise InputError(
                f"line {line} is a Markdown fence ({fence[1]}), left from pasting; remove the fences and any "
                "text outside them"
            )
    is_json = is_json or text.lstrip().startswith("{")
    try:
        return json.loads(text, object_pairs_hook=without_repeats) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
