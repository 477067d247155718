"""The `topdot` command."""

import sys
from pathlib import Path


def main() -> None:
    """Run the command line, even where the user's own `app` package is on the import path."""
    home = Path(__file__).resolve().parent

    def hides_ours(entry: str) -> bool:
        folder = Path(entry).resolve()
        has_app = (folder / "app" / "__init__.py").exists() or (folder / "app.py").exists()
        return has_app and folder != home

    # Worker processes inherit this path.
    sys.path[:] = [entry for entry in sys.path if not hides_ours(entry)]

    from app.cli.main import cli

    cli()


if __name__ == "__main__":
    main()
