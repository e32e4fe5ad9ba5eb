"""The little that must run before sacbf's packages are imported.

Python looks in a script's own folder first. If that holds a `certify.py`, then `import certify`
gives the user's file, no code of sacbf runs, and the user sees a puzzling AttributeError. So the
`.pth` file beside this module has Python call `install` as it starts, and that import then fails
with an error that names the file. This module is loaded by every Python process of the environment,
so it imports only what Python has loaded already.
"""

import sys


class NameClashFinder:
    """An entry of `sys.meta_path` that finds nothing, and only refuses a user's own `certify`.

    A user's `systems`, `proofs` or `learners` may belong to a program that has no use for sacbf, so
    those are refused only when `certify` is imported. The exception is a script named `proofs.py`
    that imports `proofs`, which cannot mean itself.
    """

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name not in ("certify", "proofs"):
            return
        from importlib.machinery import PathFinder
        from pathlib import Path

        spec = PathFinder.find_spec(name)
        if spec is None or spec.origin is None:  # A folder of data has no origin.
            return
        found = Path(spec.origin)
        if name == "certify":  # Any copy of sacbf will do, such as a clone in the working folder.
            is_package = spec.submodule_search_locations is not None
            hides = not (is_package and any(found.parent.glob("certifying.*")))
        else:
            script = getattr(sys.modules.get("__main__"), "__file__", None)
            hides = script is not None and Path(script).resolve() == found.resolve()
        if hides:
            raise ImportError(
                f"{found} hides sacbf's own `{name}` package. "
                "Rename it, or run from another folder."
            )


def install() -> None:
    if NameClashFinder not in sys.meta_path:
        sys.meta_path.insert(0, NameClashFinder)


def main() -> int:
    """The `sacbf` command. An uncaught ImportError would exit with 1, which means `refuted`."""
    try:
        import certify.cli
    except ImportError as error:
        if "--json" in sys.argv:
            import json

            print(json.dumps({"status": "error", "message": str(error)}))
        else:
            print(f"error: {error}", file=sys.stderr)
        return 2
    return certify.cli.main()
