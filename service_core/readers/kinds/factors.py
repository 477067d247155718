"""Trained vectors, with their ids, biases, seen lists and attributes -> factors."""

from pathlib import Path

import numpy as np

from service_core.errors import ReadError
from service_core.models.data import FactorsData, Trainer
from service_core.readers.attributes import read_attributes
from service_core.readers.files import open_file
from service_core.readers.id_lists import name_rows
from service_core.readers.ids import positions
from service_core.readers.matching import ids_or_row_numbers
from service_core.readers.messages import a_few, count
from service_core.readers.seen import read_seen
from service_core.readers.sources import FactorsSource
from service_core.readers.trained import Trained, read_trained
from service_core.readers.vectors import Vectors, read_vectors
from service_core.readers.workspace import Workspace

_SETTINGS_USED = {
    "implicit_als": ("alpha", "regularization"),
    "spark_implicit": ("alpha", "regularization"),
    "spark_explicit": ("regularization",),
}


def read(source: FactorsSource, workspace: Workspace) -> FactorsData:
    trained = _read_vectors(source, workspace)
    trainer = _choose_trainer(source, trained)
    items = _with_ids(trained.items, "item", source.item_ids)
    counts = {"items": len(items.values), "dimensions": items.values.shape[1]}
    users = user_bias = seen = None
    if trained.users:
        _require_same_dimensions(items, trained.users)
        users = _with_ids(trained.users, "user", source.user_ids)
        user_bias = _read_bias(users, "user", source.user_bias)
        counts = {"users": len(users.values)} | counts
        if source.seen:
            seen = read_seen(source, workspace, _all_ids(users), _all_ids(items))
            counts["seen"] = seen.nnz
    item_bias = _read_bias(items, "item", source.item_bias)
    attributes = read_attributes(workspace, source.attributes, _all_ids(items)) if source.attributes else {}
    if trainer.kind == "mean" and source.from_ and not source.trainer:
        workspace.notes.append("A history will be the mean of its items' vectors. --trainer chooses a formula.")
    return FactorsData(
        items=items.values,
        users=users.values if users else None,
        item_ids=items.ids,
        user_ids=users.ids if users else None,
        item_bias=item_bias,
        user_bias=user_bias,
        global_bias=source.global_bias,
        seen=seen,
        attributes=attributes,
        trainer=trainer,
        report=workspace.report(**counts),
    )


def _read_vectors(source: FactorsSource, workspace: Workspace) -> Trained:
    if source.from_:
        return read_trained(workspace, source.from_)
    assert source.items, "a source has either items or from"
    items = read_vectors(open_file(workspace, "items", source.items), "item")
    return Trained(items, read_vectors(open_file(workspace, "users", source.users), "user") if source.users else None)


def _choose_trainer(source: FactorsSource, trained: Trained) -> Trainer:
    """A wrong setting would give plausible but wrong fold-ins, so none is assumed and none is ignored."""
    kind = source.trainer or ("implicit_als" if trained.is_implicit_als else "mean")
    settings = {}
    for name in ("alpha", "regularization"):
        stated = getattr(source, name)
        if name in _SETTINGS_USED.get(kind, ()):
            settings[name] = getattr(trained, name) if stated is None else stated
            if settings[name] is None:
                raise ReadError(f"The trainer {kind} needs --{name}. Give the value that the model was fitted with.")
        elif stated is not None:
            raise ReadError(f"The trainer {kind} has no use for --{name}. Leave it out, or choose a --trainer.")
    return Trainer(kind, **settings)


def _all_ids(vectors: Vectors) -> list[str]:
    return list(ids_or_row_numbers(vectors.ids, len(vectors.values)))


def _with_ids(vectors: Vectors, side: str, path: Path | None) -> Vectors:
    if path is None:
        return vectors
    file = open_file(vectors.file.workspace, f"{side}_ids", path)
    return vectors._replace(ids=name_rows(file, side, vectors.file, vectors.values.shape, vectors.ids))


def _require_same_dimensions(items: Vectors, users: Vectors) -> None:
    (item_rows, item_width), (user_rows, user_width) = items.values.shape, users.values.shape
    if item_width == user_width:
        return
    cure = "Export both from the same model."
    if user_rows == item_width:
        cure = f"Vectors are rows, so transpose {users.file.name}."
    elif item_rows == user_width:
        cure = f"Vectors are rows, so transpose {items.file.name}."
    elif item_rows == user_rows:
        cure += " If vectors are their columns, transpose both."
    raise users.file.error(
        f"vectors of {count(user_width, 'dimension')}, but {items.file.name} has {item_width}. {cure}"
    )


def _read_bias(vectors: Vectors, side: str, path: Path | None) -> np.ndarray | None:
    if path is None:
        return None
    file, values, ids = read_vectors(open_file(vectors.file.workspace, f"{side}_bias", path), side, "bias")
    if values.shape[1] != 1 and (ids or len(values) != 1):
        raise file.error(f"{values.shape[1]} values in a row, but a bias is one. Save an id and a number a row.")
    bias = values.reshape(-1)
    if ids is None:
        if len(bias) != len(vectors.values):
            raise file.error(
                f"{count(len(bias), 'value')}, but {vectors.file.name} has {len(vectors.values):,} rows. "
                "Give one for each row, or add a column of ids."
            )
        return bias
    known = _all_ids(vectors)
    rows = positions(known, ids)
    if len(missing := np.flatnonzero(rows < 0)):
        raise file.error(
            f"no bias for {count(len(missing), side)}, such as {a_few(known[row] for row in missing)}. "
            f"It has {a_few(ids)}. Give one for every {side}, under the same ids."
        )
    if len(ids) > len(known):
        file.note(f"skipped {count(len(ids) - len(known), f'unknown {side}')}.")
    return bias[rows]
