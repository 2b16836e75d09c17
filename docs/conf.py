"""The Sphinx configuration. ``make docs`` builds the Markdown pages into an offline site."""

import re

from docutils import nodes
from latex2mathml.converter import convert

project = "deepadmm"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["gallery/*"]

# Use only syntax that GitHub also renders: $...$, math fences and links to headings.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_default_options = {
    "members": True,
    "inherited-members": "Module,BaseEstimator,BaseException,tuple",
}
napoleon_custom_sections = [("Attributes", "params_style")]
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
smartquotes = False
html_title = project
html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"


def _mathml(node, display):
    """Convert LaTeX to MathML. A norm's bars must not stretch to the height of a nearby sum."""
    bar = "&#x02016;"
    return convert(node.astext(), display=display).replace(
        f"<mo>{bar}", f'<mo stretchy="false">{bar}'
    )


def _inline_math(translator, node):
    translator.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _block_math(translator, node):
    translator.body.append(f'<div class="math">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def _skip_foreign(app, what, name, obj, skip, options):
    """Leave out scikit-learn's own methods, and the generated docstrings of named tuples."""
    inherited = (getattr(obj, "__module__", None) or "").startswith("sklearn")
    return True if inherited or (obj.__doc__ or "").startswith("Alias for field") else None


def _escape_stars(app, what, name, obj, options, lines):
    """Escape asterisks, so that a shape such as (batch, *size) is not read as emphasis."""
    lines[:] = [re.sub(r"(``.*?``)|(?<!\\)\*", lambda m: m[1] or r"\*", line) for line in lines]


def setup(app):
    # Browsers render MathML natively, whereas MathJax would have to be downloaded.
    app.add_html_math_renderer("mathml", (_inline_math, None), (_block_math, None))
    app.connect("autodoc-process-docstring", _escape_stars, priority=100)
    app.connect("autodoc-skip-member", _skip_foreign)
