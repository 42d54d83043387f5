"""Write `docs/api.md` from the docstrings."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path

import latentzoo as lz

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_HEADING = re.compile(r"(?m)^(\w[\w ]*)\n-{3,}\n")


def _call(name: str, member: Callable[..., object]) -> str:
    if not inspect.isfunction(member):
        return name
    signature = inspect.signature(member)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return name + str(inspect.Signature(plain))


def _section(title: str, body: str) -> str:
    if title == "Examples":
        remark, code = body.split(">>>", 1)
        return f"{remark}```pycon\n>>>{code.rstrip()}\n```"
    if title == "Notes":
        return body.strip()
    items = (
        " ".join(item.replace("\n", " — ", 1).split())
        for item in re.split(r"\n(?=\S)", body.strip())
    )
    return f"**{title}**\n\n" + "\n".join(
        re.sub(r"^(.*?)(?= : | — |$)", r"- `\1`", item, count=1) for item in items
    )


def render() -> str:
    """Return the page."""
    parts = ["# API reference", "Made from the docstrings by `python scripts/api_reference.py`."]
    for prefix, module in (("lz", lz), ("lz.plot", lz.plot), ("lz.datasets", lz.datasets)):
        names = sorted(
            (n for n in module.__all__ if callable(getattr(module, n))),
            key=lambda n: (n[0].isupper(), n),
        )
        parts += [
            f"## {prefix}",
            " · ".join(f"[{n}](#{(prefix + n).replace('.', '').lower()})" for n in names),
        ]
        for name in names:
            member = getattr(module, name)
            summary, *sections = _HEADING.split(inspect.getdoc(member))
            parts += [f"### {prefix}.{name}", f"`{_call(name, member)}`", summary.strip()]
            parts += map(_section, sections[::2], sections[1::2])
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
