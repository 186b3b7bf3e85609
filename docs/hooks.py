"""Build the manual from this folder, with formulas as MathML, which needs no script."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_config(config):
    config.docs_dir = str(Path(__file__).parent)
    return config


def on_page_content(page_html, **_):
    def rendered(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _FORMULA.sub(rendered, page_html)
