"""Writing files safely."""

import contextlib
import os
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

from ruinjax.core.errors import wrong
from ruinjax.core.presentable import Presentable, to_latex

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1


def write_whole(path: Path, content: str | bytes, replace: bool = True) -> None:
    """Either all of `content` reaches `path`, or the file stays as it was. Without `replace` the first writer wins."""
    data = content if isinstance(content, bytes) else content.rstrip("\n").encode() + b"\n"
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(data)
            return
        path = path.resolve()
        draft = path.with_name(f".{uuid.uuid4().hex}.part")
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if not replace:
                # A link fails if the file is there; where links are unsupported, a rename has to do.
                with contextlib.suppress(OSError):
                    os.link(draft, path)
            if replace or not path.exists():
                draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise wrong("output", str(path), f"cannot be written: {error.strerror}") from None


def csv_text(table: "pd.DataFrame") -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
            else cell
        )

    texts = {name: table[name].map(inert) for name in table if table[name].dtype.kind == "O"}
    return table.assign(**texts).rename(columns=inert).to_csv(index=False, lineterminator="\n")


def table_bytes(thing: object, suffix: str) -> bytes:
    """A result or a pandas table as ".csv", ".tex" or ".parquet"."""
    if suffix == ".tex":
        return to_latex(thing).encode() + b"\n"
    table: pd.DataFrame = thing.to_pandas() if isinstance(thing, Presentable) else thing
    try:
        return csv_text(table).encode() if suffix == ".csv" else table.to_parquet()
    except ImportError:
        raise wrong("output", suffix, "needs pyarrow; install the parquet extra") from None
