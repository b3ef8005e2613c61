"""For MkDocs: the README is the first page, and the reference follows each `__all__`."""

import enum
import importlib
import inspect
from pathlib import Path

from mkdocs.structure.files import File

MODULES = ("", "operators", "terms", "models", "distributed", "graphs", "testing")
# These show all their methods. Those of the other classes are mostly the first two's abilities.
WHOLE = ("Operator", "Term", "Energy", "LearnedPrior", "LearnedRegularizer")
# By the end of a class's name.
METHODS = {
    "Solver": ["forward", "solve", "iterates", "explain"],
    "BlindDeconvolve": ["forward", "estimate_kernel"],
    "Solution": ["converged", "status"],
    "Slab": ["take", "owned", "gather"],
    "Variable": ["reshape", "unsqueeze", "expand", "sum"],
}


def on_files(files, config):
    root = Path(config.docs_dir).parent
    pages = {"index.md": (root / "README.md").read_text().replace("](docs/", "](")}
    pages["CHANGELOG.md"] = (root / "CHANGELOG.md").read_text()
    pages |= {f"reference/{name or 'torchpd'}.md": reference(name) for name in MODULES}
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def members(kind: type, module: str) -> list[str]:
    if issubclass(kind, enum.Enum):
        return list(kind.__members__)
    if kind.__name__ in WHOLE:
        methods = [key for key, value in vars(kind).items() if inspect.isfunction(value)]
        return [key for key in methods if key[0] != "_" and key not in ("plan", "extra_repr")]
    named = [names for end, names in METHODS.items() if kind.__name__.endswith(end)]
    return named[0] if named else ["forward"] * (module == "models")


def reference(name: str) -> str:
    module = importlib.import_module(f"torchpd.{name}".rstrip("."))
    lines = [f"# {module.__name__}", inspect.getdoc(module)]
    if not name:
        lines.append("`Operator`, `Term` and `Energy` can be imported from here too.")
    for key in sorted(module.__all__):
        thing = getattr(module, key)
        if inspect.ismodule(thing) or (not name and key in WHOLE):
            continue
        lines.append(f"::: {thing.__module__}.{key}")
        if inspect.isclass(thing):
            shown = members(thing, name) or "false"
            lines[-1] += f"\n    options: {{members: {shown}, inherited_members: {shown}}}"
    return "\n\n".join(lines)
