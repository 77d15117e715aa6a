import os
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from trainer.runtime.machines.compilation_cache import is_private, use_compilation_cache

SETTINGS = ("jax_compilation_cache_dir", "jax_enable_compilation_cache", "jax_persistent_cache_min_compile_time_secs")


@pytest.fixture(autouse=True)
def no_cache_yet():
    before = {name: jax.config.values[name] for name in SETTINGS}
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


def keeps_programs(folder):
    before = len(list(folder.iterdir()))
    jax.jit(lambda value: value + before)(np.float32(1))
    return len(list(folder.iterdir())) > before


@pytest.mark.parametrize(
    ("backend", "processes", "kept"), [("gpu", 2, False), ("gpu", 1, True), ("cpu", 2, True), ("tpu", 2, True)]
)
def test_several_processes_on_gpus_keep_no_programs_even_if_jax_had_a_cache(tmp_path, backend, processes, kept):
    use_compilation_cache(str(tmp_path))
    assert keeps_programs(tmp_path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: backend)
        patch.setattr(jax, "process_count", lambda: processes)
        use_compilation_cache("auto")
    assert keeps_programs(tmp_path) == kept


def test_a_folder_that_others_can_write_in_is_not_used(tmp_path, caplog):
    tmp_path.chmod(0o777)
    use_compilation_cache(str(tmp_path))
    assert not keeps_programs(tmp_path)
    assert "other users can write there" in caplog.text


@pytest.mark.parametrize(
    ("owner", "group", "mode", "private"),
    [(7, 7, 0o775, True), (0, 7, 0o775, True), (7, 8, 0o755, True), (7, 8, 0o775, False), (8, 7, 0o755, False)],
)
def test_a_private_folder_is_ours_or_roots_and_closed_to_other_groups(monkeypatch, owner, group, mode, private):
    monkeypatch.setattr(os, "geteuid", lambda: 7)
    monkeypatch.setattr(os, "getegid", lambda: 7)
    assert is_private(Mock(stat=lambda: Mock(st_uid=owner, st_gid=group, st_mode=mode))) == private
