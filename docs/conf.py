"""Settings for Sphinx; `make manual` builds the site."""

import re

import ruinjax

project, release = "ruinjax", ruinjax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 2
default_role, autodoc_typehints, autodoc_member_order = "literal", "none", "bysource"
html_theme_options = {"page_width": "1100px"}
html_extra_path = ["study.schema.json"]
html_show_copyright = False


def as_plain_text(app, what, name, thing, options, lines):
    """Docstrings are written for help(), where a bar or a star is mathematics."""
    for index, line in enumerate(lines):
        if line.startswith(">>>"):
            break
        lines[index] = re.sub(r"(`[^`]*`)|([|*])", lambda found: found[1] or "\\" + found[2], line)


def setup(app):
    app.connect("autodoc-process-docstring", as_plain_text)
