"""`topdot models`: list, show, activate and delete."""

import json
from pathlib import Path
from typing import Annotated

import typer

from app.cli.common import DataDir, one_clear_message, out
from app.settings import DEFAULT_DATA_DIR
from service_core.errors import StoreError
from service_core.store import Store

models_cli = typer.Typer(help="List, show, roll back and delete models.")

# The folder may be given before the subcommand or after it.
OwnDataDir = Annotated[Path | None, typer.Option("--data-dir", help="The folder that holds the models.")]


@models_cli.callback(invoke_without_command=True)
def models(context: typer.Context, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    context.obj = data_dir
    if context.invoked_subcommand is None:
        list_models(context)


@models_cli.command("list")
def list_models(context: typer.Context, data_dir: OwnDataDir = None) -> None:
    """List the models with their active versions."""
    store = Store(data_dir or context.obj)
    for name in store.names():
        try:
            facts = store.open(name).describe()
        except StoreError as error:
            out.print(f"{name}  {error}")
            continue
        sizes = ", ".join(f"{count:,} {noun.replace('_', ' ')}" for noun, count in facts["sizes"].items())
        out.print(f"{name}  {facts['kind']}  version {facts['version']} of {', '.join(store.versions(name))}  {sizes}")
    if not store.names():
        out.print(f"No models in {store.folder}. Add one with `topdot import`.")


@models_cli.command()
def show(context: typer.Context, name: str, data_dir: OwnDataDir = None) -> None:
    """Print a model's sizes, versions and import report as JSON."""
    store = Store(data_dir or context.obj)
    with one_clear_message():
        facts = store.open(name).describe() | {"versions": store.versions(name)}
    out.print(json.dumps(facts, indent=2, ensure_ascii=False))


@models_cli.command()
def activate(context: typer.Context, name: str, version: str, data_dir: OwnDataDir = None) -> None:
    """Make a stored version the active one. Running services follow."""
    with one_clear_message():
        Store(data_dir or context.obj).activate(name, version)
    out.print(f"{name} now serves version {version}.")


@models_cli.command()
def delete(context: typer.Context, name: str, data_dir: OwnDataDir = None) -> None:
    """Delete a model with all its versions."""
    with one_clear_message():
        Store(data_dir or context.obj).delete(name)
    out.print(f"Deleted {name}.")
