"""The templates of the pages."""

import base64

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from narxsearch.data.quantities import figure
from narxsearch.report.formats import estimate, number


def template(name: str) -> Template:
    """Returns a page's template, which escapes all that it is given."""
    environment = Environment(
        loader=PackageLoader("narxsearch.report"), autoescape=True, undefined=StrictUndefined
    )
    environment.filters.update(number=number, figure=figure, estimate=estimate)
    environment.filters["png"] = lambda png: base64.b64encode(png).decode()
    return environment.get_template(name)
