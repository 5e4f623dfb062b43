"""Sphinx's configuration for ``tox -e docs``.

The source folder is the whole checkout, so a relative link means the same in the site as in plain Markdown. MyST checks
every one, with its anchor, and copies a linked source file into the site. The README's table of pages is the sidebar.
"""

import re
from pathlib import Path

import muonpool

project = "muonpool"
release = muonpool.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/site/*.rst"]
exclude_patterns = [".*", "build", "reports"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4
# They would turn an option's two hyphens into a dash.
smartquotes = False
default_role = "code"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_preserve_defaults = True
autodoc_default_options = {
    # Members are inherited from our own classes, but not from these.
    "inherited-members": "BaseModel, BaseException, tuple",
    "special-members": "__call__",
    "exclude-members": "model_config, model_post_init",
}
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"muonpool {release}"
html_static_path = ["wide.css"]
html_css_files = ["wide.css"]
html_show_copyright = False
html_show_sourcelink = False


def add_sidebar(app, name, source):
    """Give the README a hidden table of contents. A page that its table lacks then fails the build."""
    if name == root_doc:
        pages = re.findall(r"^\| \[(.+?)\]\((\S+?)\) \|", source[0], re.MULTILINE)
        entries = "".join(f"{title} <{path}>\n" for title, path in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}```\n"


def add_front_page(app, error):
    """Copy the README's page to index.html, where a browser looks first."""
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, f"{root_doc}.html").read_bytes())


def skip_tuple_fields(app, what, name, member, skip, options):
    """Skip a named tuple's fields, whose own docstrings say only "Alias for field number 0"."""
    return (member.__doc__ or "").startswith("Alias for field number") or None


def setup(app):
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("source-read", add_sidebar)
    app.connect("build-finished", add_front_page)
