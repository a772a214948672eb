"""Prints docs/steps.md."""

import inspect

from undrift.plugins import plugins
from undrift.recipes.schema import parameter_rows, products_of, summary_of


def table(headings, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in (headings, ["---"] * len(headings), *rows))


def step_reference():
    offers = plugins().everything("steps")
    steps = dict(sorted((name, step) for name, origin, step in offers if origin.startswith("undrift_steps")))
    parts = ["# Steps", "Each is also a function in `undrift_steps`, and `undrift steps NAME` prints its entry."]
    parts.append(table(["step", "what it does"], [(f"[{n}](#{n})", summary_of(step)) for n, step in steps.items()]))
    for name, step in steps.items():
        parts += [f"## {name}", f"`{products_of(step)}`", inspect.getdoc(step.function)]
        if rows := [(f"`{first}`", *rest) for first, *rest in parameter_rows(step)]:
            parts.append(table(["parameter", "type or unit", "default", "meaning"], rows))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(step_reference(), end="")
