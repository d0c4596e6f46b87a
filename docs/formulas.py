"""An MkDocs hook that turns each `math` block into MathML, which browsers draw without a script."""

import re
from typing import Any

from latex2mathml.converter import convert


def on_page_markdown(markdown: str, **_: Any) -> str:
    def as_mathml(block: re.Match[str]) -> str:
        return f"<div>{convert(block[1], display='block')}</div>"

    return re.sub(r"^```math\n(.*?)\n```$", as_mathml, markdown, flags=re.DOTALL | re.MULTILINE)
