"""A Markdown extension. It turns each formula into MathML, which browsers draw with no script."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def mathml(found: re.Match[str]) -> str:
    latex = html.unescape(found[2]).replace(r"\log ", r"\log\,")  # browsers leave no gap
    return convert(latex, display="block" if found[1] == "div" else "inline")


class Formulas(Postprocessor):
    def run(self, text: str) -> str:
        return FORMULA.sub(mathml, text)


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(Formulas(md), "mathml", 0)
