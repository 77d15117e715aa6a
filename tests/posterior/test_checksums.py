import json
import shutil
import zlib
from unittest.mock import Mock

import pytest

import trainer
from tests.fits import sales
from trainer.cli import main
from trainer.posterior.storage import checksums


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    sales().to_parquet(folder / "sales.parquet")
    sales().query("time_period == 39").assign(cost=0.5).to_parquet(folder / "last.parquet")
    trainer.fit(folder / "sales.parquet", output_dir=folder / "run")
    return folder


@pytest.fixture
def run(original, tmp_path):
    return trainer.open_run(shutil.copytree(original / "run", tmp_path / "run"))


def flip(path):
    """Change one bit in the middle of a file. A second call undoes it."""
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_a_bit_flipped_in_any_file_is_found_even_after_the_run_was_used(run):
    paths = sorted((run.path / "posterior").iterdir())
    assert {".npy", ".npz", ".bin", ".parquet", ".json"} <= {path.suffix for path in paths}
    for path in paths:
        run.elasticities()
        flip(path)
        with pytest.raises(trainer.InputError, match="cannot be used" if path.name == checksums.FILE else path.name):
            run.draws(2)
        flip(path)


@pytest.mark.parametrize(
    "command",
    [
        "predict run={run} horizon=1",
        "order run={run} horizon=1",
        "price run={run} data.path={data}/last.parquet",
        "report run={run}",
        "fit warm_start={run} data.path={data}/sales.parquet",
    ],
)
def test_every_verb_refuses_a_damaged_run(run, original, tmp_path, capsys, command):
    flip(run.path / "posterior" / "series-00000.npy")
    words = [word.format(run=run.path, data=original) for word in command.split()]
    assert main([*words, f"output_dir={tmp_path / 'out'}"]) == 2
    assert "series-00000.npy is damaged" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_repeating_the_fit_mends_the_run(run, original):
    before = run.draws(2).coefficients
    flip(run.path / "posterior" / "series-00000.npy")
    trainer.fit(original / "sales.parquet", output_dir=run.path)
    assert run.draws(2).coefficients == pytest.approx(before, abs=1e-3)


@pytest.fixture
def folder(tmp_path):
    """As two processes leave it."""
    (tmp_path / "inner").mkdir()
    for name in ("series-00000.npy", "series-00001.npy", "inner/part-00001.npy", "shared.npz"):
        (tmp_path / name).write_text(name)
    checksums.write_checksums(tmp_path, [checksums.own_checksums(tmp_path, process, 2) for process in range(2)])
    return tmp_path


def test_each_process_reads_its_own_files_and_together_they_cover_all(folder):
    assert list(checksums.own_checksums(folder, 1, 2)) == ["inner/part-00001.npy", "series-00001.npy"]
    stored = json.loads((folder / checksums.FILE).read_text())
    assert len(stored) == 4
    assert stored == {name: zlib.crc32(name.encode()) for name in stored}


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (flip, "part-00001.npy is damaged"),
        (lambda path: path.write_bytes(b""), "part-00001.npy is damaged"),
        (lambda path: path.unlink(), "part-00001.npy is missing"),
        (lambda path: shutil.copy(path, path.with_stem("part-00002")), "part-00002.npy was not written by this fit"),
    ],
)
def test_a_changed_lost_or_foreign_file_in_a_subfolder_is_named(folder, harm, message):
    harm(folder / "inner" / "part-00001.npy")
    with pytest.raises(trainer.InputError, match=message):
        checksums.verify(folder)


def test_unchanged_files_are_not_read_again_and_hidden_ones_never(folder, monkeypatch):
    (folder / ".DS_Store").write_text("icons")
    monkeypatch.setattr(checksums, "zlib", Mock())
    checksums.verify(folder)
    checksums.zlib.crc32.assert_not_called()
