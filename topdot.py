"""The `topdot` command, and the searches as functions of arrays."""

import atexit
import gc
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from service_core import Hits, InvalidInputError, LinearSketch, Pairs, TopdotError, VectorIndex, top_pairs

__all__ = ["Hits", "InvalidInputError", "LinearSketch", "Pairs", "TopdotError", "VectorIndex", "top_pairs"]


def __getattr__(name: str) -> Any:
    """Import the library on first use, so that the command does not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import service_core

    return getattr(service_core, name)


def main() -> None:
    """Run the command line, even where the user's own `app` package is on the import path."""
    home = Path(__file__).resolve().parent

    def hides_ours(entry: str) -> bool:
        folder = Path(entry).resolve()
        has_app = (folder / "app" / "__init__.py").exists() or (folder / "app.py").exists()
        return has_app and folder != home

    # Worker processes inherit this path.
    sys.path[:] = [entry for entry in sys.path if not hides_ours(entry)]

    gc.set_threshold(20_000)  # At the default, collections take a quarter of the time to start.
    atexit.register(gc.freeze)  # The last collection would take half a second, and free nothing that matters.
    from app.cli.main import cli

    cli()


if __name__ == "__main__":
    main()
