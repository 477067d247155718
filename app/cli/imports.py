"""`topdot import`: one command for each kind of source."""

from collections.abc import Callable
from contextlib import nullcontext
from inspect import Parameter, Signature
from typing import Annotated, Any

import typer

from app.cli.common import DataDir, one_clear_message, out, progress_bar
from app.cli.import_report import report_lines
from app.cli.source_flags import flag_name, parameters, source_options
from app.imports.bucket_files import SourceFiles
from app.imports.source_options import build_source
from app.settings import DEFAULT_DATA_DIR, load_settings
from service_core.readers import SOURCES, Source, cutoffs_of, is_current, read
from service_core.store import ModelStore, check_name

ModelName = Annotated[str, typer.Argument(help="The model's name. Importing it again adds a version.")]
Activate = Annotated[bool, typer.Option(help="Serve the new version at once.")]

import_cli = typer.Typer(help="Read files into a new version of a model.", no_args_is_help=True)


def import_source(
    store: ModelStore, name: str, source: Source, *, only_if_changed: bool = False, activate: bool = True
) -> None:
    """Read and publish a source, showing progress on standard error and then a report."""
    check_name(name)
    files = SourceFiles(source)
    current = files.fingerprint()  # Taken before reading, so that a file which changes meanwhile is imported again.
    with store.importing(name) if only_if_changed else nullcontext():
        if only_if_changed and _is_imported(store, name, source, current):
            out.print(f"{name} is up to date.")
            return
        with progress_bar() as progress:
            with files.local(store, progress) as local:
                cutoffs, data = cutoffs_of(local), read(local, progress)
            version = store.publish(name, data, current, progress, cutoffs=cutoffs, activate=activate)
    out.print("\n".join(report_lines(name, version, store.manifest(name, version)["report"])))
    if not activate:
        out.print(f"\nIt does not serve yet. To make it: topdot models activate {name} {version}")


def _is_imported(store: ModelStore, name: str, source: Source, current: str) -> bool:
    """The newest version may be a candidate that does not serve, and the active one may be a rollback."""
    if store.fingerprint(name) is None:
        return False
    manifests = store.manifest(name, store.versions(name)[-1]), store.manifest(name)
    return any(is_current(source, current, each["fingerprint"], each["report"]) for each in manifests)


def _command(source_type: type[Source]) -> Callable[..., None]:
    def command(name: str, data_dir: DataDir, activate: bool, **flags: Any) -> None:
        with one_clear_message():
            source = build_source(source_type, source_options(flags), flag_name)
            import_source(load_settings(data_dir).store(), name, source, activate=activate)

    # Typer builds a command from its signature.
    command.__signature__ = Signature(  # type: ignore[attr-defined]
        [
            Parameter("name", Parameter.KEYWORD_ONLY, annotation=ModelName),
            *parameters(source_type),
            Parameter("activate", Parameter.KEYWORD_ONLY, annotation=Activate, default=True),
            Parameter("data_dir", Parameter.KEYWORD_ONLY, annotation=DataDir, default=DEFAULT_DATA_DIR),
        ]
    )
    return command


for _kind, _source_type in SOURCES.items():
    import_cli.command(_kind, help=_source_type.__doc__)(_command(_source_type))
