"""Sphinx settings."""

from qiskit_mlfast import __version__

project = "qiskit-mlfast"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
html_show_copyright = False
html_theme = "furo"
html_title = project
html_static_path = ["style"]
html_css_files = ["manual.css"]
smartquotes = False  # which would turn the -- of a flag into a dash
