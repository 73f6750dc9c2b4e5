"""Kernels kept between processes: reused when sound, and otherwise compiled again."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pseudolik.compute import cache
from pseudolik.compute.devices import placed
from pseudolik.compute.kernels import Kernel
from tests.support import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the permissions are Unix's")

FIT = """
import jax, pseudolik, sys
compiled = []
def listen(event, *_, **__):
    compiled.append(event.endswith("backend_compile_duration"))
jax.monitoring.register_event_duration_secs_listener(listen)
simulated = pseudolik.simulate_block_exchangeable(int(sys.argv[1]), zeros=0.6, covariates=["dyadic"] * int(sys.argv[2]))
print(pseudolik.tobit(simulated.formula, simulated.network).params.iloc[1].hex(), sum(compiled))
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "kernels"))
    return tmp_path / "kernels"


def compiles(size=3):
    """Whether a new kernel, as a new process would have, is traced. Its result must be right either way."""
    traced = []

    def double(x):
        traced.append(True)
        return 2 * jnp.sin(x)

    with placed(None) as placement:
        np.testing.assert_allclose(Kernel(double)(placement, np.arange(size, dtype=float)), 2 * np.sin(np.arange(size)))
    return bool(traced)


def test_a_kernel_is_reused_from_a_private_folder(home):
    before = dict(jax.config.values)
    assert [compiles(), compiles(), compiles(4)] == [True, False, True]
    assert [path.stat().st_mode & 0o777 for path in (home, *home.iterdir())] == [0o700, 0o600, 0o600]
    assert dict(jax.config.values) == before


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-9], lambda old: old[:99] + b"\1\2" + old[101:]])
def test_a_damaged_file_is_replaced(home, damage):
    compiles()
    (path,) = home.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_other_code_versions_or_processors_have_other_keys(home, monkeypatch):
    assert all(part in cache.environment() for part in (jax.__version__, repr(cache._processor())))
    compiles()
    monkeypatch.setattr(cache, "environment", lambda: "another")
    assert compiles()


@pytest.mark.parametrize("target", ["folder", "file"])
def test_what_others_can_write_to_is_not_loaded(home, target):
    compiles()
    (home if target == "folder" else next(home.iterdir())).chmod(0o777)
    assert compiles()


def test_a_cache_that_is_off_or_cannot_be_written(home, monkeypatch):
    home.touch()
    assert compiles() and compiles()
    monkeypatch.setenv(cache.VARIABLE, "off")
    assert cache.folder() is None and compiles()
    monkeypatch.setenv(cache.VARIABLE, str(home.with_name("read-only")))

    def refuse(*_):
        raise PermissionError(13, "Read-only file system")

    monkeypatch.setattr(os, "replace", refuse)
    assert compiles() and compiles() and not list(home.with_name("read-only").iterdir())


def test_the_oldest_go_when_it_is_full(home, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(home / cache._name(key), (age, age))
    assert [cache.read(key) is not None for key in "abc"] == [False, True, True]


def test_two_processes_fill_it_at_once_and_a_third_compiles_nothing(home):
    def start(*arguments):
        return subprocess.Popen([sys.executable, "-c", FIT, *arguments], stdout=subprocess.PIPE, text=True, cwd=ROOT)

    first, second = (process.communicate()[0].split() for process in [start("40", "2"), start("40", "2")])
    again, other = (process.communicate()[0].split() for process in [start("40", "2"), start("33", "4")])
    assert first[0] == second[0] == again[0] and int(first[1]) + int(second[1]) > 0
    assert again[1] == other[1] == "0"
