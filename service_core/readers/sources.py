"""Typed descriptions of what to import. The command line and models.toml are both derived from them."""

import os
import re
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from service_core.data import Weighting
from service_core.readers.messages import quote
from service_core.readers.options import FileOptions, Names, TableOptions
from service_core.schema.base import TrainerKind

MAX_RANK = 4096
MAX_MODES = 32

MODE_NAME = re.compile(r"\w[\w -]{0,63}")
MODE_NAME_RULE = "Use a name of up to 64 letters, digits, spaces, _ and -"

Repeats = Literal["last", "sum", "mean", "max", "error"]


def _require_a_name(path: Any) -> Any:
    if isinstance(path, str) and (not path.strip() or "\0" in path):
        raise ValueError("the path is empty or not valid. Name a file")
    return path


def _split_names(given: Any) -> Any:
    if not isinstance(given, list):
        return given
    files: dict[str, str] = {}
    for each in given:
        name, equals, path = str(each).partition("=")
        if not equals:
            raise ValueError("write NAME=FILE, as in user=users.npy")
        if name in files:
            raise ValueError(f"{quote(name)} is given twice. Give each mode a name of its own")
        files[name] = path
    return files


def _zoned(moment: datetime | None) -> datetime | None:
    return moment and moment.replace(tzinfo=moment.tzinfo or UTC)


def is_address(path: Path, folder: Path = Path()) -> bool:
    """Tell whether a path was written s3://BUCKET/KEY, and names nothing in a folder. No reader opens such a one."""
    return path.parts[:1] == ("s3:",) and not os.path.exists(folder / path)


def mode_role(field: str, mode: str) -> str:
    """Return the role of one mode's file, such as mode_user or ids_user."""
    return re.sub(r"\W", "_", f"{field}_{mode}")


File = Annotated[Path, BeforeValidator(_require_a_name)]
Files = Annotated[list[File], BeforeValidator(lambda one: [one] if isinstance(one, str | Path) else one)]
NamedFiles = Annotated[dict[str, File], BeforeValidator(_split_names)]

_FOR_EVERY_FILE = ("encoding", "skip_incomplete", "missing")
_TRAINING = ("algorithm", "rank", "regularization", "alpha", "weighting", "popularity")
_ADJACENCY = "Lines hold an id and then any number of ids that it is linked to."
_ID_COLUMN = "The column of ids: a name, a number from 1, or none."
_ATTRIBUTE_COLUMNS = "Names for its columns, such as id,title,genres."
_REPEATS = "What to do with a pair that is listed more than once."


class BaseSource(TableOptions):
    """A file's role is the name of the field that holds its path."""

    main_roles: ClassVar[tuple[str, ...]]
    """The files that the plain table options describe. `format` reaches every file."""

    format: dict[str, FileOptions] = Field(
        {}, description="ROLE.OPTION=VALUE for one file, such as attributes.separator=';'. May be repeated."
    )

    def paths(self) -> dict[str, list[Path]]:
        """Return the files and folders to read, by role."""
        lists = {role: value if isinstance(value, list) else [value] for role, value in self}
        return {role: paths for role, paths in lists.items() if paths and isinstance(paths[0], Path)}

    def settings(self) -> dict[str, Any]:
        """Return, as JSON values, everything that was said besides where the files are."""
        return self.model_dump(mode="json", exclude=set(self.paths()), exclude_defaults=True)

    def is_main(self, role: str) -> bool:
        return role in self.main_roles

    def relative_to(self, folder: Path) -> Self:
        """Return a copy whose relative paths start at `folder`."""

        def moved(path: Path) -> Path:
            return path if is_address(path, folder) else folder / os.path.expanduser(path)

        return self.with_paths(moved)

    def with_paths(self, move: Callable[[Path], Path]) -> Self:
        moved: dict[str, Any] = {}
        for role, paths in self.paths().items():
            resolved = list(map(move, paths))
            moved[role] = resolved if isinstance(getattr(self, role), list) else resolved[0]
        return self.model_copy(update=moved)

    def options_for(self, role: str) -> FileOptions:
        """Return the options in force for the files of one role."""
        shared = FileOptions.model_fields if self.is_main(role) else _FOR_EVERY_FILE
        options = {name: getattr(self, name) for name in shared if hasattr(self, name)}
        if role == "attributes":
            options["columns"] = getattr(self, "attribute_columns", None)
        own = self.format.get(role, FileOptions()).model_dump(exclude_defaults=True)
        return FileOptions(**options | own)

    def flag(self, role: str, option: str, value: str | bool) -> str:
        """Return what to type to set one option for the files of one role."""
        name = option.replace("_", "-")
        if (role, option) == ("attributes", "columns"):
            return f"--attribute-columns {value}"
        if (self.is_main(role) and option in type(self).model_fields) or option in ("skip_incomplete", "missing"):
            if isinstance(value, bool):
                return f"--{name}" if value else f"--no-{name}"
            return f"--{name} {value}"
        return f"--format {role}.{option}={str(value).lower() if isinstance(value, bool) else value}"

    @model_validator(mode="after")
    def _formats_name_given_files(self) -> Self:
        if unknown := sorted(self.format.keys() - self.paths().keys()):
            raise ValueError(f"format names {unknown[0]!r}, but the files are: {', '.join(self.paths())}")
        return self


class ChangingSource(BaseSource):
    """One of a kind of model that takes live changes."""

    as_of: Annotated[datetime | None, AfterValidator(_zoned)] = Field(
        None, description="When the files were exported, in ISO 8601; later live changes are carried over."
    )
    fresh: bool = Field(False, description="Carry no live changes over.")


class _CatalogueSource(ChangingSource):
    attributes: File | None = Field(None, description="A table of item attributes, to filter on.")
    user_attributes: File | None = Field(None, description="A table of user attributes, to filter users on.")
    attribute_columns: Names = Field(None, description=_ATTRIBUTE_COLUMNS)
    adjacency: bool = Field(False, description="Interactions are lines of a user and then its items.")
    repeats: Repeats = Field("last", description=_REPEATS)
    no_samplers: bool = Field(False, description="Leave the samplers' tables to their first use, to save space.")


class FactorsSource(_CatalogueSource):
    """Import trained item vectors, with user vectors, biases, seen lists and attributes if you have them."""

    main_roles = ("items", "users")

    kind: Literal["factors"] = "factors"
    items: File | None = Field(None, description="Item vectors, one a row.")
    users: File | None = Field(None, description="User vectors, one a row.")
    from_: File | None = Field(None, alias="from", description="An implicit .npz or a Spark ALS folder.")
    item_ids: File | None = Field(None, description="The id of each item row.")
    user_ids: File | None = Field(None, description="The id of each user row.")
    item_bias: File | None = Field(None, description="A number for each item, added to its scores.")
    user_bias: File | None = Field(None, description="A number for each user, added to its scores.")
    global_bias: float = Field(0.0, ge=-3e38, le=3e38, description="A number added to every score.")
    seen: Files = Field([], description="What users have already seen. May be repeated.")
    trainer: TrainerKind | None = Field(None, description="How to turn a history into a user vector.")
    alpha: float | None = Field(None, ge=0, description="The trainer's confidence scale.")
    regularization: float | None = Field(None, ge=0, description="The trainer's regularization.")
    nonnegative: bool = Field(False, description="Spark fitted the model with nonnegative=True.")
    id_column: str | None = Field(None, coerce_numbers_to_str=True, description=_ID_COLUMN)

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if (self.items is None) == (self.from_ is None) or (self.from_ and self.users):
            raise ValueError("give either --items, with --users if you have them, or --from")
        for role in ("user_ids", "user_bias", "seen", "user_attributes"):
            if getattr(self, role) and not (self.users or self.from_):
                raise ValueError(f"--{role.replace('_', '-')} describes users, so give --users as well")
        return self


class RatingsSource(_CatalogueSource):
    """Fit factors to ratings or events, choosing the model on held-out ones. They become the seen lists."""

    main_roles = ("files",)

    kind: Literal["ratings"] = "ratings"
    files: Files = Field(min_length=1, description="Tables of user, item and, optionally, rating.")
    algorithm: Literal["als", "svd"] | None = Field(None, description="By default, whichever does better.")
    rank: int | None = Field(
        None, ge=1, le=MAX_RANK, description="The number of factors. Alone, it asks for a plain SVD."
    )
    regularization: float | None = Field(None, ge=1e-6, le=1e9, description="That of ALS.")
    alpha: float | None = Field(None, ge=1e-40, le=1e40, description="For ALS: the confidence in a rating of 1.")
    weighting: Weighting | None = Field(None, description="Ratings count as they are, as ln(1 + r), or all as 1.")
    popularity: float | None = Field(None, ge=0, le=1e9, description="An item's bias is this times ln(1 + its users).")

    def fixed_settings(self) -> dict[str, Any]:
        """Return those that the training is not to search for."""
        given = {name: value for name, value in self if name in _TRAINING and value is not None}
        return given | ({"algorithm": "als"} if given.keys() & {"alpha", "regularization"} else {})

    @model_validator(mode="after")
    def _settings_suit_the_algorithm(self) -> Self:
        if self.algorithm == "svd" and (self.alpha or self.regularization):
            raise ValueError("--alpha and --regularization are settings of ALS, so leave them out of an SVD")
        return self


class GraphSource(ChangingSource):
    """Import a graph."""

    main_roles = ("file",)

    kind: Literal["graph"] = "graph"
    file: File = Field(description="An edge list or a square sparse matrix.")
    adjacency: bool = Field(False, description=_ADJACENCY)
    directed: bool = Field(False, description="An edge leads from its first node to its second only.")
    weighted: bool = Field(False, description="Each edge has a weight above 0.")
    repeats: Repeats = Field("last", description="What to do with a weighted edge that is listed more than once.")
    attributes: File | None = Field(None, description="A table of node attributes, to filter on.")
    attribute_columns: Names = Field(None, description=_ATTRIBUTE_COLUMNS)

    @model_validator(mode="after")
    def _weights_can_be_read(self) -> Self:
        if self.weighted and self.adjacency:
            raise ValueError("adjacency lines hold no weights, so leave out --weighted")
        if self.repeats != "last" and not self.weighted:
            raise ValueError("--repeats settles the weights of repeated edges, so give --weighted as well")
        return self


class SparseSource(BaseSource):
    """Import sparse rows, to pair with each other or with the rows of a second matrix."""

    main_roles = ("left", "right")

    kind: Literal["sparse"] = "sparse"
    left: File = Field(description="A sparse matrix, or a table of row, column and, optionally, value.")
    right: File | None = Field(None, description="A second one over the same columns.")
    left_ids: File | None = Field(None, description="The id of each row of the left matrix.")
    right_ids: File | None = Field(None, description="The id of each row of the right matrix.")
    adjacency: bool = Field(False, description=_ADJACENCY)
    repeats: Repeats = Field("sum", description=_REPEATS)
    attributes: File | None = Field(None, description="A table of row attributes; with --right, of its rows.")
    attribute_columns: Names = Field(None, description=_ATTRIBUTE_COLUMNS)

    @model_validator(mode="after")
    def _ids_have_a_matrix(self) -> Self:
        if self.right_ids and not self.right:
            raise ValueError("--right-ids describes the right matrix, so give --right as well")
        return self


class TensorSource(BaseSource):
    """Import the CP factors of a tensor: one matrix for each of two or more named modes."""

    kind: Literal["tensor"] = "tensor"
    mode: NamedFiles = Field(description="NAME=FILE: a mode's vectors, one a row. Repeat it for each mode.")
    ids: NamedFiles = Field({}, description="NAME=FILE: the id of each row of a mode. May be repeated.")
    weights: File | None = Field(None, description="A number for each component, which multiplies it.")
    id_column: str | None = Field(None, coerce_numbers_to_str=True, description=_ID_COLUMN)

    def paths(self) -> dict[str, list[Path]]:
        named = {mode_role(field, name): [path] for field, files in self._named() for name, path in files.items()}
        return named | super().paths()

    def settings(self) -> dict[str, Any]:
        return super().settings() | {field: list(files) for field, files in self._named()}

    def is_main(self, role: str) -> bool:
        return role.startswith("mode_")

    def with_paths(self, move: Callable[[Path], Path]) -> Self:
        moved: dict[str, Any] = {"weights": self.weights and move(self.weights)}
        for field, files in self._named():
            moved[field] = {name: move(path) for name, path in files.items()}
        return self.model_copy(update=moved)

    def _named(self) -> list[tuple[str, dict[str, Path]]]:
        return [("mode", self.mode), ("ids", self.ids)]

    @model_validator(mode="after")
    def _modes_are_usable(self) -> Self:
        if not 2 <= len(self.mode) <= MAX_MODES:
            raise ValueError(f"a tensor has 2 to {MAX_MODES} modes, not {len(self.mode)}. Give --mode once for each")
        for name in self.mode:
            if not MODE_NAME.fullmatch(name):
                raise ValueError(f"a mode cannot be named {quote(name)}. {MODE_NAME_RULE}")
        if len({mode_role("mode", name) for name in self.mode}) < len(self.mode):
            raise ValueError("two modes' names differ only in spaces, _ and -. Rename one")
        if unknown := sorted(self.ids.keys() - self.mode.keys()):
            raise ValueError(f"--ids names {quote(unknown[0])}, but the modes are: {', '.join(self.mode)}")
        return self


class OutfitsSource(BaseSource):
    """Import an outfit model, which scores a user with one item of each category."""

    main_roles = ("file",)

    kind: Literal["outfits"] = "outfits"
    file: File = Field(description="An .npz of user.C and item.C.E for all categories C and E, and optional ids.")


Source = FactorsSource | RatingsSource | GraphSource | SparseSource | TensorSource | OutfitsSource

SOURCES: dict[str, type[Source]] = {
    "factors": FactorsSource,
    "ratings": RatingsSource,
    "graph": GraphSource,
    "sparse": SparseSource,
    "tensor": TensorSource,
    "outfits": OutfitsSource,
}
