"""The documentation site: `make docs`. The pages are the Markdown files of this folder."""

from importlib import metadata

project = "torchroth"
author = "the torchroth developers"
release = metadata.version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
smartquotes_action = "D"  # dashes only, so that quoted values can be copied
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # fits 100 columns
html_static_path = ["style"]
html_css_files = ["tables.css"]
