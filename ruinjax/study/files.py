"""Reading studies and writing results."""

import codecs
import dataclasses
import json
import os
import tomllib
from pathlib import Path
from typing import Any

import jax

import ruinjax
from ruinjax.errors import InputError, wrong
from ruinjax.methods.method import Method
from ruinjax.problems.problem import Problem
from ruinjax.spec import instance
from ruinjax.study.vocabulary import check_keys, from_plain, to_plain

FORMAT = 1
MAX_BYTES = 64 * 2**20
_KEYS = ("format", "title", "problem", "method", "methods", "candidate", "optimize", "replay", "train")


@dataclasses.dataclass(frozen=True)
class Study:
    title: str
    problem: Problem
    method: Method | None
    methods: list[Method] | None
    candidate: Any
    optimize: dict[str, Any] | None
    replay: dict[str, Any] | None
    train: dict[str, Any] | None


def read_study(path: Path) -> Study:
    document = _parse(_read_text(path), path.suffix.lower() == ".json")
    if not isinstance(document, dict):
        raise InputError("the file must hold one table, with the key 'problem'")
    if document.get("format", FORMAT) != FORMAT:
        raise wrong("format", document["format"], f"this version reads format = {FORMAT}; a later one needs an upgrade")
    check_keys("", document, _KEYS, "a study")
    if "problem" not in document:
        raise InputError('problem is missing; add a [problem] table, such as one with type = "RuinProbability"')
    problem, method, methods = (from_plain(document.get(key), key) for key in ("problem", "method", "methods"))
    instance("problem", problem, Problem, "a problem, such as RuinProbability")
    for one in [method, *instance("methods", methods or [], list, "a list of tables, each headed [[methods]]")]:
        instance("method", one, (Method, type(None)), 'a table with a method\'s type, such as type = "MonteCarlo"')
    tables = (
        instance(key, document.get(key), (dict, type(None)), "a table") for key in ("optimize", "replay", "train")
    )
    return Study(str(document.get("title", "")), problem, method, methods, document.get("candidate"), *tables)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"is larger than the limit of {MAX_BYTES // 2**20} MiB")
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line}: byte {raw[error.start]:#x} is not Unicode text; save the file as UTF-8"
        ) from None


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


def device_name() -> str:
    devices = jax.local_devices()
    kind = devices[0].device_kind
    return kind if len(devices) == 1 else f"{len(devices)} x {kind}"


def result_json(study: Study, answer: dict[str, Any]) -> str:
    versions = {"ruinjax": ruinjax.__version__, "jax": jax.__version__}
    head = {"format": FORMAT, "title": study.title, "versions": versions, "device": device_name()}
    return json.dumps(to_plain({**head, "problem": study.problem, **answer}), indent=1, allow_nan=False)


def check_output(path: Path, study: Path) -> None:
    """Refuses, before any work is done, a place where the result cannot or must not go."""
    if path.exists() and study.exists() and path.samefile(study):
        raise wrong("--output", str(path), "is the study itself; choose another file")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise wrong("--output", str(path), "must be a file in a folder that exists and can be written to")


def write_whole(path: Path, text: str) -> None:
    """Either all of `text` reaches `path`, or the file stays as it was."""
    path = path.resolve()
    draft = path if path.exists() and not path.is_file() else path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_text(text + "\n", encoding="utf-8")
        if draft != path:
            draft.replace(path)
    except OSError as error:
        if draft != path:
            draft.unlink(missing_ok=True)
        raise wrong("--output", str(path), f"cannot be written: {error.strerror}") from None
