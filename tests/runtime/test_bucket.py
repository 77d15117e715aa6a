"""A run folder on a stand-in for a mounted bucket. `scripts/benchmarks/kills.py` fakes one for compiled code too."""

import contextlib
import errno
import fcntl
import itertools
import json
import os
import shutil
import socket
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from etils import epath

import trainer
from tests.fits import sales
from trainer.errors import InputError
from trainer.runtime import folder as run_folder
from trainer.runtime.machines import lease
from trainer.runtime.machines.mounts import never_a_url


class Killed(BaseException):
    pass


def mount(patch, renames):
    """No locks. A rename of `renames` (nothing, files or folders too) is a copy and a delete, and the rest fail."""

    def rename(source, target):
        if renames == "nothing" or (renames == "files" and Path(source).is_dir()):
            raise OSError(errno.ENOSYS, "Function not implemented")
        if Path(source).is_dir():
            Path(target).mkdir()
            for child in list(Path(source).iterdir()):
                rename(child, Path(target, child.name))
            Path(source).rmdir()
        else:
            shutil.copyfile(source, target)
            Path(source).unlink()

    patch.setattr(os, "rename", rename)
    patch.setattr(os, "replace", rename)
    patch.setattr(fcntl, "flock", Mock(side_effect=OSError(errno.ENOTSUP, "Operation not supported")))


def test_a_fit_saves_resumes_and_replaces_its_results(tmp_path, monkeypatch):
    def fit(folder, epochs):
        inference = trainer.InferenceConfig(batch_size=16, max_epochs=epochs)
        return trainer.fit(sales(), output_dir=tmp_path / folder, inference=inference)

    on_disk = fit("disk", 3)
    mount(monkeypatch, "nothing")
    first = fit("bucket", 2).summary
    (tmp_path / "bucket" / "checkpoints" / "999" / "default").mkdir(parents=True)  # a save that was cut short
    second = fit("bucket", 3)
    assert second.summary["resumed_from_step"] == first["steps"]
    assert second.summary["warnings"] == on_disk.summary["warnings"]
    assert second.table("series").equals(on_disk.table("series"))
    assert [path.name for path in second.path.rglob(".*") if not path.name.startswith(".z")] == [".lock"]


@pytest.mark.parametrize("top", ["s3", "gs", "az", "hf"])
def test_a_mount_named_like_a_cloud_stays_a_local_path(top):
    assert str(epath.Path(f"/{top}/runs")) == f"{top}://runs"
    assert str(epath.Path(never_a_url(Path(f"/{top}/runs"))) / "1") == f"/proc/self/root/{top}/runs/1"
    assert never_a_url(Path("/data", top)) == Path("/data", top)


@pytest.mark.skipif(not Path("/proc/self/root").exists(), reason="Such mounts are made on Linux.")
def test_a_fit_saves_and_resumes_under_such_a_mount(tmp_path, monkeypatch):
    def fit(epochs):
        return trainer.fit(sales(), output_dir=tmp_path, inference=trainer.InferenceConfig(max_epochs=epochs)).summary

    # Orbax now takes the temporary folder for a URL, of a kind for which it has no client.
    monkeypatch.setattr(epath.gpath, "_URI_SCHEMES", {tmp_path.resolve().parts[1]})
    assert fit(1)["steps"] == fit(2)["resumed_from_step"] > 0


def write_results(folder, text):
    for name in ("posterior/a", "posterior/b", "tables/series/part", f"tables/only-{text}", "summary.json"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(json.dumps(text))
    return read_results(folder)


def read_results(folder):
    files = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    return {path: (folder / path).read_text() for path in files if path.parts[0] != run_folder.STAGING}


@contextlib.contextmanager
def killed_at(moment):
    """End the block at its `moment`-th rename, copy or deletion. A copy is left half done."""
    count, outcome = itertools.count(), SimpleNamespace(killed=False)

    def mortal(function):
        def call(*given, **named):
            if next(count) == moment:
                outcome.killed = True
                if function.__name__ == "copyfile":
                    Path(given[1]).write_bytes(Path(given[0]).read_bytes()[:2])
                raise Killed
            return function(*given, **named)

        return call

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for module, name in ((os, "replace"), (os, "unlink"), (shutil, "copyfile")):
            patch.setattr(module, name, mortal(getattr(module, name)))
        yield outcome


@pytest.mark.parametrize("renames", ["atomic", "folders", "files", "nothing"])
def test_a_kill_at_any_point_of_publishing_or_of_its_repair_leaves_one_whole_result(tmp_path, monkeypatch, renames):
    if renames != "atomic":
        mount(monkeypatch, renames)
    for moment in itertools.count():
        folder = tmp_path / str(moment)
        old, new = write_results(folder, "old"), write_results(folder / run_folder.STAGING, "newer")
        with killed_at(moment) as outcome:
            run_folder.move_into_place(folder)
        for patience in (1, 2, 3, 5, None):
            if read_results(folder).get(Path("summary.json"), "").endswith('"'):
                assert read_results(folder) in (old, new)
            with killed_at(patience):
                run_folder.discard_staging(folder)
        assert read_results(folder) in (old, new)
        if not outcome.killed:
            break
    assert moment > 5
    assert read_results(folder) == new


@pytest.mark.parametrize("sign", ["no locks", "fuse"])
def test_a_second_job_is_refused_until_the_first_ends(tmp_path, monkeypatch, sign):
    if sign == "fuse":
        kinds = {"/": "ext4", str(tmp_path.resolve()): "fuse.gcsfuse"}
        mounts = [SimpleNamespace(mountpoint=path, fstype=kind) for path, kind in kinds.items()]
        monkeypatch.setattr(run_folder.psutil, "disk_partitions", lambda all: mounts)
        monkeypatch.setattr(fcntl, "flock", Mock())
    else:
        mount(monkeypatch, "files")
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.01)
    monkeypatch.setattr(lease, "MISSED_RENEWALS", 6000)
    with run_folder.lock(tmp_path), pytest.raises(InputError, match="Another job"), run_folder.lock(tmp_path):
        pass
    assert not (tmp_path / ".lease").exists()


@pytest.mark.parametrize(("host", "waits"), [("elsewhere", lease.MISSED_RENEWALS), (socket.gethostname(), 0)])
def test_the_lease_of_a_killed_job_is_taken_over(tmp_path, monkeypatch, host, waits):
    monkeypatch.setattr(lease.time, "sleep", sleep := Mock())
    (path := tmp_path / ".lease").write_text(json.dumps({"host": host, "pid": 2**30, "renewal": 7}))
    with lease.lease(path):
        assert json.loads(path.read_text())["pid"] == os.getpid()
    assert sleep.call_count == waits
