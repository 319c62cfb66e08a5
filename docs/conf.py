"""How `make docs` builds the manual. The pages are plain Markdown, and so read well in a clone too."""

import re

project = html_title = "torchpdhg"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["static"], ["wide.css"]
myst_heading_anchors = 3

default_role = "code"
add_module_names = autodoc_inherit_docstrings = False
autoclass_content = "both"
# These members are the solver's own.
INNER = (
    "task, advance, review, schedule, schedule_check, settle_steps, is_fusable, has_inner_steps, describe, iterate, "
    "pieces, rows, repair, damping, is_divisible, step_pdfp, get_smooth_gradient, find_duals, get_units, join_norms, "
    "estimate_iteration_seconds, measure, back_project_target, scan_together, describe_export, fine_tuning_data, "
    "fine_tuning_config, sum_trial"
)
autodoc_default_options = {"members": True, "imported-members": True, "exclude-members": INNER}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True


def linked_from_the_site(_, *arguments):
    """The README, the changelog and the model cards lie outside this folder."""
    text = arguments[-1]
    text[0] = text[0].replace("](docs/", "](").replace("](../torchpdhg/pretrained/", "](cards/")
    text[0] = text[0].replace("](CHANGELOG.md)", "](changelog.md)")


def as_restructured_text(app, kind, name, value, options, lines):
    """An indented paragraph is a formula, and bars and stars are maths. Each page introduces its module itself."""
    text = "" if kind == "module" else re.sub(r"\n\n(?=    \S)", "\n\n.. code-block:: text\n\n", "\n".join(lines))
    kept = r"(?m)((?:code-block:: text\n\n|^>>>)(?:.+\n?)+|^    \*+\w+:|`[^`]*`)"
    parts = [part if i % 2 else re.sub(r"[|*]", r"\\\g<0>", part) for i, part in enumerate(re.split(kept, text))]
    lines[:] = "".join(parts).split("\n")


def without_field_aliases(app, kind, name, value, skip, options):
    """A named tuple's docstring describes its fields."""
    return skip or (getattr(value, "__doc__", None) or "").startswith("Alias for field")


def setup(app):
    app.connect("source-read", linked_from_the_site)
    app.connect("include-read", linked_from_the_site)
    # Before napoleon, whose sections are indented too.
    app.connect("autodoc-process-docstring", as_restructured_text, priority=100)
    app.connect("autodoc-skip-member", without_field_aliases)
