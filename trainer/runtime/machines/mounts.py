"""Handing a local folder to libraries that also speak to buckets."""

from pathlib import Path

from etils import epath


def never_a_url(folder: Path) -> Path:
    """Orbax and JAX take `/s3/runs` for `s3://runs`. Such a folder gets Linux's other name for it."""
    return Path(f"/proc/self/root{folder}") if "://" in str(epath.Path(folder)) else folder
