"""The studies that `ruinjax new` writes."""

from pathlib import Path

from ruinjax.core.errors import nearest, wrong

_FOLDER = Path(__file__).with_name("studies")


def kinds() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def start_study(kind: str, target: Path) -> str:
    """Writes the study, and says how to run it."""
    if kind not in kinds():
        raise wrong("KIND", kind, f"unknown; {nearest(kind, kinds())}")
    text = (_FOLDER / f"{kind}.toml").read_text(encoding="utf-8")
    try:
        with target.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise wrong("FILE", str(target), f"cannot be written: {error.strerror}; choose a new one") from None
    return f"wrote {target}; next: ruinjax {text.split()[4]} {target}"
