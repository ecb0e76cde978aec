"""Builds the manual: ``sphinx-build -W -b html docs docs/_build/html``."""

import os
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator
from sphinx_gallery.sorting import ExplicitOrder
from tqdm import tqdm

import torch_polo

project = "torch_polo"
author = "The torch_polo developers"
release = torch_polo.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"torch_polo {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sourcelink = False
html_copy_source = False
html_math_renderer = "mathml"

# Tutorials run in their own folder, so they are given the data's full path.
CHECKOUT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("TORCH_POLO_DATA", CHECKOUT / "data")).resolve()
os.environ["TORCH_POLO_DATA"] = str(DATA)

# In reading order, each with the data that it would otherwise download. The build downloads none.
TUTORIALS = {
    "first_model.py": None,
    "hetionet.py": "hetionet/**/hetionet-v1.0-edges.sif.gz",
    "untreated.py": "hetionet/**/hetionet-v1.0-edges.sif.gz",
    "screen.py": "hetionet/**/hetionet-v1.0-edges.sif.gz",
    "own_data.py": None,
    "fb15k237.py": "fb15k237/**/train.txt",
    "text_features.py": "text/wn18rr.tsv.gz",
    "explanations.py": None,
    "own_evidence.py": None,
    "own_loop.py": None,
    "tuning.py": None,
}
runnable = [name for name, file in TUTORIALS.items() if file is None or any(DATA.glob(file))]

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "tutorials",
    "filename_pattern": rf"\b({'|'.join(runnable)})$",
    "within_subsection_order": ExplicitOrder(list(TUTORIALS)),
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "image_srcset": ["2x"],
    "min_reported_time": 3600,  # timings belong on the page about speed
    "remove_config_comments": True,
    "show_signature": False,
    "write_computation_times": False,
}
suppress_warnings = ["config.cache"]  # ExplicitOrder is an object, which Sphinx does not cache

# A page would show every redrawing of a progress bar.
_start_bar = tqdm.__init__
tqdm.__init__ = lambda self, *args, **kwargs: _start_bar(self, *args, **kwargs | {"disable": True})


def inline_math(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block_math(writer: HTML5Translator, node: nodes.math_block) -> None:
    # The converter knows no `aligned`, and aligns lines only within an environment.
    latex = node.astext().replace(r"\begin{aligned}", "").replace(r"\end{aligned}", "")
    if r"\\" in latex:
        latex = rf"\begin{{array}}{{rl}}{latex}\end{{array}}"
    mathml = convert(latex, display="block")
    writer.body.append(f"{writer.starttag(node, 'div', CLASS='math')}{mathml}</div>")
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Write equations as MathML, which browsers show without fetching a script or a font."""
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
