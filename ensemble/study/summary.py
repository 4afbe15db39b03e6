"""A study for the eye: its keys as they were written, and what the run makes of them."""

from collections.abc import Iterable
from html import escape

from ensemble.planning.plan import Plan
from ensemble.wording import table_text

LISTED = 8  # values of a sweep


def summary_text(plan: Plan) -> str:
    return f"Study\n{table_text([['  ' + key, value] for key, value in _rows(plan)])}"


def summary_html(plan: Plan) -> str:
    left = 'style="text-align: left"'
    rows = (
        f"<tr><th {left}>{escape(key)}</th><td {left}>{escape(value)}</td></tr>" for key, value in _rows(plan)
    )
    return f"<table><caption {left}>Study</caption>{''.join(rows)}</table>"


def _rows(plan: Plan) -> list[tuple[str, str]]:
    rows = []
    for key, value in plan.study.items():
        if isinstance(value, dict):
            rows += [(f"{key}.{name}", _shown(each)) for name, each in value.items()]
        elif value != []:
            rows.append((key, _shown(value)))
    size = f"{len(plan.points)} point(s), {plan.size} membranes, {plan.frames} frames"
    rows.append(("first round" if plan.precision else "in all", size))
    rows.append(("time step", f"{_span(point.scheme.time_step for point in plan.points)} s"))
    if lattices := [point.scheme.resolved_lattice for point in plan.points if point.scheme.resolved_lattice]:
        rows.append(("resolved lattice", _span(lattices)))
    return rows


def _shown(value: object) -> str:
    if isinstance(value, list):
        more = [f"and {len(value) - LISTED} more"] if len(value) > LISTED else []
        return f"[{', '.join([*map(_shown, value[:LISTED]), *more])}]"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _span(values: Iterable[float]) -> str:
    low, *_, high = sorted(2 * list(values))
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
