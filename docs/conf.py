"""Sphinx's settings. scripts/build_site.py gathers the pages that they apply to."""

import re

import cdmsgfem

project, release = "cdmsgfem", cdmsgfem.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "myst_nb"]
html_theme = "furo"
# A line of 100 columns fits.
html_theme_options = {"light_css_variables": {"code-font-size": "11.5px"}}
html_show_copyright = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "remove"
# Several names may share one description.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True


def keep_mathematics(app, what, name, item, options, lines):
    """The bars of |b| and the star of ω* are no markup."""
    marks = re.compile(r"(\||(?<=ω)\*)(?=(?:[^`]*``[^`]*``)*[^`]*$)")
    lines[:] = [line if ">>>" in line else marks.sub(r"\\\1", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", keep_mathematics)
