"""Settings of the site that `make docs` builds from these pages and the docstrings."""

import re
from pathlib import Path

project = html_title = "ace-gym"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False

myst_heading_anchors = 4
default_role = "code"  # docstrings put names in single backticks, as Markdown does
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # NumPy's types, spelt out, run to several lines each
napoleon_use_ivar = True
autodoc_preserve_defaults = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"


def _use_the_readme(app, page, source):
    """Make the README the front page, with its links and those to it."""
    if page == "index":
        readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
        readme = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
        source[0] = f"{readme}\n{source[0]}"
    up = "../" * page.count("/")
    source[0] = source[0].replace(f"]({up}../README.md", f"]({up}index.md")


def _convert_tables(app, what, name, thing, options, lines):
    """Docstrings hold tables in Markdown, which reads better in `help`."""

    def convert(table):
        head, _, *body = (row.strip("| ").split(" | ") for row in table[0].splitlines())
        rows = ("   * - " + "\n     - ".join(cells) for cells in [head, *body])
        return "\n".join([".. list-table::", "   :header-rows: 1", "", *rows, ""])

    lines[:] = re.sub(r"(?m)(^\|.*\|$\n?){3,}", convert, "\n".join(lines)).split("\n")


def setup(app):
    app.connect("source-read", _use_the_readme)
    app.connect("autodoc-process-docstring", _convert_tables)
