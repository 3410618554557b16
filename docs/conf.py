"""The site that `make docs` builds. It loads nothing from the network."""

import re
import textwrap

from docutils import nodes
from latex2mathml.converter import convert

import ttsa_envs
import ttsa_rl

project, html_title = "ttsa-rl", "ttsa-rl"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright, html_math_renderer = "furo", False, "mathml"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
myst_update_mathjax = False
default_role = "literal"
autodoc_typehints, autodoc_member_order, autoclass_content = "none", "bysource", "class"
autodoc_inherit_docstrings = False
# Unlike its usual style, this one lets several names share a line.
napoleon_custom_sections = [("Attributes", "params_style")]
exclude_patterns = ["_build"]


def reference() -> str:
    """Every public name, in the order of `__all__`."""
    entries = []
    for package in ttsa_rl, ttsa_envs:
        for name in package.__all__:
            thing = getattr(package, name)
            kind = "class" if isinstance(thing, type) else "function"
            options = ":members:\n   :special-members: __init__" if kind == "class" else ""
            # The private classes that it is made of hold most of its methods.
            options += "\n   :inherited-members: Problem" * (name == "Agent")
            directive = f".. auto{kind}:: {package.__name__}.{name}\n   {options}"
            entries.append(f"## {name}\n```{{eval-rst}}\n{directive}\n```")
    return "\n\n".join(entries)


def fill_in(app, page, source):
    """The pages stay plain Markdown, and get what only the site needs here."""
    if page == "reference":
        source[0] += reference()
    if page == "index":
        readme = (
            (app.srcdir.parent / "README.md").read_text(encoding="utf-8").replace("(docs/", "(")
        )
        pages = re.findall(r"^\| \[.*?\]\(([\w-]+)\.md\)", readme, re.M)
        source[0] = readme + "\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"


def undocumented(app, what, name, member, skip, options):
    """Such as a tuple's fields, and constructors that their class describes."""
    text = getattr(member, "__doc__", None) or ""
    return skip or text.startswith(("Alias for field", "Initialize self"))


def set_equations(app, what, name, member, options, lines):
    """A paragraph that begins like `δ = ...` keeps its lines."""
    paragraphs = [
        "::\n\n" + textwrap.indent(textwrap.dedent(own), "    ")
        if re.match(r" *(\w|v\(s\)) = [^(]", own)
        else own
        for own in "\n".join(lines).split("\n\n")
    ]
    lines[:] = "\n\n".join(paragraphs).split("\n")


def as_mathml(display):
    def visit(writer, node):
        # Without room for its subscripts, a displayed formula gets a scroll bar.
        room = '<math style="padding: 0.6em 0" ' if display == "block" else "<math "
        writer.body.append(convert(node.astext(), display=display).replace("<math ", room))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
    app.connect("autodoc-process-docstring", set_equations, priority=100)
    app.connect("source-read", fill_in)
    app.connect("autodoc-skip-member", undocumented)
