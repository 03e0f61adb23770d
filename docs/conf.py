"""Sphinx settings. The build needs no network."""

from importlib.metadata import version as installed_version

project = "hqte"
author = "The hqte developers"
copyright = author
release = installed_version("hqte")

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build", "tables"]  # tables holds fragments that the pages include
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
numpydoc_show_class_members = False

html_theme_options = {
    "description": "Heterogeneous quantile treatment effects",
    "page_width": "1100px",
}
