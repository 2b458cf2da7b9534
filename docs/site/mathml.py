"""A hook for MkDocs. It turns each formula into MathML, which browsers draw with no script."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    def mathml(found: re.Match[str]) -> str:
        latex = html.unescape(found[2]).replace(r"\log ", r"\log\,")  # browsers leave no gap
        return convert(latex, display="block" if found[1] == "div" else "inline")

    return FORMULA.sub(mathml, content)
