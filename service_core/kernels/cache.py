"""Where compiled kernels are kept between runs."""

import hashlib
import os
import tempfile
from functools import cache
from pathlib import Path

KERNEL_PACKAGES = ("kernels", "exact", "sampling")


@cache
def cache_folder() -> Path | None:
    """Return a writable folder for these exact sources, or None if there is none.

    numba notices only a change to a kernel's own file, not to the files of its callees, so the folder is
    named after all of them.
    """
    digest = hashlib.sha256()
    root = Path(__file__).parent.parent
    for package in KERNEL_PACKAGES:
        for source in sorted((root / package).glob("*.py")):
            digest.update(source.read_bytes())
    for parent in _candidates():
        folder = parent / f"kernels-{digest.hexdigest()[:16]}"
        try:
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code that gets loaded, so another user must not control it.
            if parent.stat().st_uid in (0, os.getuid()):
                folder.mkdir(mode=0o700, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
        except OSError:
            continue
    return None


def _candidates() -> list[Path]:
    chosen = os.environ.get("TOPDOT_CACHE_DIR")
    personal = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    usual = [Path(personal, "topdot"), Path(os.environ.get("TMPDIR", "/tmp"), f"topdot-{os.getuid()}")]
    return ([Path(chosen).absolute()] if chosen else []) + [path for path in usual if path.is_absolute()]
