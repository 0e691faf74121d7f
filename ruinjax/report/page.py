"""One self-contained HTML page. Every piece of text on it is escaped."""

import base64
import io
import json
from html import escape
from typing import Any

from matplotlib.figure import Figure

from ruinjax.report.plots import SIZE, plot

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 66rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; } h2 { font-size: 1.1rem; margin-top: 2rem; }
pre { background: #f4f6f8; padding: 1rem; overflow-x: auto; font-size: 0.85rem; } img { max-width: 100%; }
table { border-collapse: collapse; font-size: 0.9rem; } td, th { padding: 0.2rem 0.8rem; text-align: left; }
.verdict { display: inline-block; padding: 0.3rem 0.9rem; border-radius: 4px; font-weight: 600; background: #fff0c2; }
.good { background: #d5f2dc; } .bad { background: #fbd9d7; }
"""


def picture(thing: Any) -> bytes:
    figure, image = Figure(figsize=SIZE, layout="constrained"), io.BytesIO()
    plot(thing, figure.subplots())
    figure.savefig(image, format="png", dpi=120)
    return image.getvalue()


def _brief(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _brief(item) for key, item in value.items()}
    if isinstance(value, list):
        plain = not any(isinstance(item, dict | list) for item in value)
        shown = [*value[:12], f"... {len(value):,} in all"] if len(value) > 20 else value
        return ", ".join(map(str, shown)) if plain else list(map(_brief, shown))
    return value


def page(
    title: str, verdict: str, tone: str, sections: list[tuple[str, str, list[Any]]], inputs: Any, facts: dict[str, Any]
) -> str:
    """Each section has a heading, a text and things to plot."""
    parts = [f'<h1>{escape(title)}</h1><p class="verdict {escape(tone)}">{escape(verdict)}</p>']
    for heading, text, things in sections:
        parts.append(f"<h2>{escape(heading)}</h2><pre>{escape(text)}</pre>")
        for thing in things:
            image = base64.b64encode(thing if isinstance(thing, bytes) else picture(thing)).decode()
            parts.append(f'<img alt="Plot for {escape(heading)}" src="data:image/png;base64,{image}">')
    if inputs:
        parts.append(f"<h2>Inputs</h2><pre>{escape(json.dumps(_brief(inputs), indent=2, ensure_ascii=False))}</pre>")
    rows = "".join(f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>" for name, value in facts.items())
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>"
        f"<body>{''.join(parts)}<h2>Run</h2><table>{rows}</table></body></html>"
    )
