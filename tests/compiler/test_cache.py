"""The cache of compiled libraries, tried with a library of one function."""

import multiprocessing
import os
import shutil
import signal
import tempfile
from dataclasses import replace

import cffi
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.compiler import cache, libraries
from ehdg_codegen.compiler.toolchain import Toolchain, find_toolchain

FFI = cffi.FFI()
FFI.cdef("int answer(void);")


class Library:
    """Counts how often its source is asked for."""

    def __init__(self):
        self.builds = 0

    def answer(self, value=42, toolchain=None):
        def generate():
            self.builds += 1
            return {"tiny.c": f"int answer(void) {{ return {value}; }}\n"}

        return cache.load_library("tiny", str(value), generate, toolchain or find_toolchain(), FFI).answer()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, and an empty temporary folder to stand in for it."""
    (tmp_path / "tmp").mkdir()
    (tmp_path / "file").touch()  # not even root can make a folder under it
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setenv("EHDG_CACHE_DIR", str(tmp_path / "a cache"))
    return tmp_path / "a cache"


@pytest.fixture
def library(folder):
    return Library()


def in_processes(task, count=1):
    """The exit codes of processes that run the task together."""
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(count)
    processes = [context.Process(target=lambda: (barrier.wait(), os._exit(task()))) for _ in range(count)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return [process.exitcode for process in processes]


def test_a_library_is_built_once_for_each_source(library):
    assert [library.answer(value) for value in (1, 2, 1, 2)] == [1, 2, 1, 2]
    assert library.builds == 2


def test_the_key_holds_the_flags(library, monkeypatch):
    for value in (1, 2):
        monkeypatch.setenv("CC", f"cc -DVALUE={value}")
        assert library.answer("VALUE") == value
    for lanes in (2, 4, 8):
        monkeypatch.setenv("EHDG_LANES", str(lanes))
        assert library.answer("LANES") == lanes


def test_the_key_holds_the_compiler_and_the_cpu(library, tmp_path):
    """One command, as on a shared home, that means another version or another CPU on another machine."""
    toolchain = find_toolchain()
    (tmp_path / "other-cc").symlink_to(toolchain.command[0])
    others = [
        replace(toolchain, command=(str(tmp_path / "other-cc"), *toolchain.command[1:])),
        replace(toolchain, macros=toolchain.macros.replace('__VERSION__ "', '__VERSION__ "1')),
        replace(toolchain, macros=toolchain.macros + "\n#define __ANOTHER_FEATURE__ 1"),
    ]
    assert [library.answer(42, each) for each in [toolchain, *others, toolchain]] == [42] * 5
    assert library.builds == 4


def test_the_key_holds_the_templates_of_c_alone(library, tmp_path, monkeypatch):
    templates = shutil.copytree(cache.TEMPLATES, tmp_path / "templates")
    monkeypatch.setattr(cache, "TEMPLATES", templates)
    monkeypatch.setattr(cache, "_generator_digest", cache._generator_digest.__wrapped__)
    library.answer()
    for name, builds in [("common/vec.h", 2), ("cell/maps.j2", 3), ("report/report.html.j2", 3)]:
        with (templates / name).open("a") as file:
            file.write("\n")
        assert (library.answer(), library.builds) == (42, builds)


def test_racing_processes(library, folder):
    assert in_processes(library.answer, 6) == [42] * 6
    assert (library.answer(), library.builds) == (42, 0)
    assert not list(folder.glob("building-*"))


def test_a_kill_while_the_library_is_half_written(library, folder):
    def build_and_die(toolchain, source, built):
        built.write_bytes(b"\x7fELF")
        os.kill(os.getpid(), signal.SIGKILL)

    def task():
        Toolchain.build = build_and_die
        return library.answer()

    assert in_processes(task) == [-signal.SIGKILL]
    [left] = folder.iterdir()
    assert library.answer() == 42
    assert left.exists()  # it might be a live process's
    os.utime(left, (0, 0))
    assert library.answer(7) == 7
    assert not left.exists()


@pytest.mark.parametrize(
    "damage",
    [lambda whole: b"", lambda whole: whole[:5000], lambda whole: whole[:1000].ljust(len(whole), b"\0")],
    ids=["empty", "truncated", "zeroed"],
)
def test_a_damaged_library_is_rebuilt(library, folder, damage):
    assert in_processes(library.answer) == [42]  # so that this process has not mapped the file
    [built] = folder.glob("*.so")
    built.write_bytes(damage(built.read_bytes()))
    assert [library.answer(), library.answer(), library.builds] == [42, 42, 1]


def test_a_library_that_does_not_load_is_rebuilt(library, folder):
    assert in_processes(library.answer) == [42]
    [built] = folder.glob("*.so")
    built.unlink()
    (folder / f"{built.stem.rpartition('-')[0]}-{cache._digest(b'alien')}.so").write_bytes(b"alien")
    assert (library.answer(), library.builds) == (42, 1)


@pytest.mark.parametrize("is_writable", [True, False])
def test_the_home(library, tmp_path, monkeypatch, recwarn, is_writable):
    monkeypatch.delenv("EHDG_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / ("home" if is_writable else "file/home")))
    assert [library.answer(), library.answer(), library.builds] == [42, 42, 1]
    assert list(tmp_path.glob("home/.cache/ehdg-codegen/*.so" if is_writable else "tmp/ehdg-codegen-*/*.so"))
    assert not recwarn


def test_a_chosen_folder_that_cannot_be_written_is_warned_of(library, tmp_path, monkeypatch):
    monkeypatch.setenv("EHDG_CACHE_DIR", str(tmp_path / "file" / "cache"))
    with pytest.warns(ehdg.EhdgWarning, match="EHDG_CACHE_DIR cannot be used"):
        assert library.answer() == 42
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "file"))
    with pytest.warns(ehdg.EhdgWarning), pytest.raises(ehdg.CompilerError, match="Set EHDG_CACHE_DIR"):
        library.answer()


def test_a_temporary_folder_that_others_can_write_is_not_used(library, tmp_path, monkeypatch):
    shared = tmp_path / "tmp" / f"ehdg-codegen-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    monkeypatch.setenv("EHDG_CACHE_DIR", str(tmp_path / "file" / "cache"))
    with pytest.warns(ehdg.EhdgWarning):
        assert library.answer() == 42
    assert not list(shared.iterdir())


def test_a_failed_build_shows_the_compilers_words_and_leaves_nothing(library, folder):
    with pytest.raises(ehdg.CompilerError, match="undeclared"):
        library.answer("unknown")
    assert not list(folder.iterdir())


def test_new_values_and_a_new_mesh_need_no_compile(monkeypatch):
    def integrals(length, cells, strength, kappa):
        problem = ehdg.Problem(
            mesh={"box": [[0, length]], "cells": cells},
            equation={"diffusion": "kappa", "source": "strength*x"},
            boundary={"default": {"value": 0}},
            constants={"strength": strength},
            members={"kappa": kappa},
            time={"steady": True},
            method={"degree": 1, "coupling": "separate"},
        )
        expected = [strength * length**4 / (24 * value) for value in kappa]
        assert ehdg.solve(problem).outputs["integral"] == pytest.approx(expected, rel=1e-3)

    integrals(1, 20, 1, [1, 2])
    for function in (libraries.compile_formulas, libraries.cell_kernels, libraries.trace_kernels):
        function.cache_clear()  # as in a new process
    monkeypatch.setattr(Toolchain, "build", lambda *_: pytest.fail("it compiled"))
    monkeypatch.setattr(libraries, "cell_sources", lambda *_: pytest.fail("it derived"))
    integrals(2.5, 33, 0.7, [0.1, 5, 3])
