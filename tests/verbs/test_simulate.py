import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from trainer.errors import InputError
from trainer.simulation import draw, panels
from trainer.simulation.scenarios import Catalogue, Chain
from trainer.verbs.simulate import simulate


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_chunks_add_up_to_the_draw_and_replace_an_earlier_simulation(tmp_path, monkeypatch):
    monkeypatch.setattr(panels, "CHUNK_CELLS", 1_000)
    folder, scenario = tmp_path / "données [1]" / "new", Catalogue(products=50)
    simulate(Chain(products=5), output_dir=folder)
    assert simulate(scenario, output_dir=str(folder), seed=3) == folder
    assert set(contents(folder)) == {"sales.parquet", "truth.parquet"}
    assert pq.read_metadata(folder / "sales.parquet").num_row_groups > 1
    assert (pq.read_table(folder / "sales.parquet"), pq.read_table(folder / "truth.parquet")) == draw(scenario, 3)


def test_a_failure_midway_leaves_the_earlier_files(tmp_path):
    before = contents(simulate(Chain(products=5), output_dir=tmp_path))
    with pytest.raises(InputError, match="min_units"):
        simulate(Catalogue(products=5, min_units=10**15), output_dir=tmp_path)
    assert contents(tmp_path) == before


def test_real_sales_are_never_overwritten(tmp_path):
    pq.write_table(pa.table({"units_sold": [1]}), tmp_path / "sales.parquet")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="not from a simulation"):
        simulate("chain", output_dir=tmp_path)
    assert contents(tmp_path) == before


def test_an_output_dir_that_cannot_be_a_folder_is_refused(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="choose another output_dir"):
        simulate("chain", output_dir=tmp_path / "taken")
    with pytest.raises(InputError, match="URL"):
        simulate("chain", output_dir=f"file://{tmp_path}")
