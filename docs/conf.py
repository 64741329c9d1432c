project = "bridgemodels"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
add_module_names = False
autodoc_default_options = {"members": True, "exclude-members": "set_fit_request, set_score_request"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
myst_heading_anchors = 2
