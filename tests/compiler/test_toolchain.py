"""Finding the compiler, and getting the same answers from each compiler and vector width."""

import platform
import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ehdg_codegen as ehdg
from ehdg_codegen.compiler.toolchain import find_toolchain


def ensemble(**changes):
    """More members than any vector has lanes, with every term lagged."""
    return ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 40},
        equation={"diffusion": "1 + a*x", "velocity": ["cos(a)"], "reaction": "a", "exact": "exp(-a*t)*sin(x + t)"},
        members={"a": np.linspace(0.1, 0.4, 11)},
        time={"end": 0.1, "steps": 20},
        method={"degree": 1, "coupling": "lagged"},
    ).replace(**changes)


@pytest.fixture(scope="module")
def by_default():
    return ehdg.solve(ensemble())


@pytest.mark.parametrize(("compiler", "lanes"), [("gcc", 2), ("gcc", 4), ("gcc", 8), ("clang", 2), ("clang", 8)])
def test_compilers_and_widths_agree(by_default, monkeypatch, strict_flags, compiler, lanes):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    monkeypatch.setenv("CC", " ".join([compiler, *strict_flags]))
    monkeypatch.setenv("EHDG_LANES", str(lanes))
    assert find_toolchain().lanes == lanes
    result = ehdg.solve(ensemble())
    assert result.errors["u"].max() < 1e-3
    for name in ("integral", "l2_norm"):
        assert_allclose(result.outputs[name], by_default.outputs[name], rtol=1e-11)
    assert_allclose(result.errors["u_star"], by_default.errors["u_star"], rtol=1e-6)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 CPUs")
def test_the_width_follows_the_cpu(monkeypatch, compiler):
    monkeypatch.delenv("EHDG_LANES", raising=False)
    for cpu, lanes in [("x86-64", 2), ("haswell", 4), ("skylake-avx512", 8)]:
        monkeypatch.setenv("CC", f"{compiler} -march={cpu}")
        assert find_toolchain().lanes == lanes
        assert ("__AVX2__" in find_toolchain().macros) == (lanes > 2)  # which the cache's key holds


@pytest.mark.parametrize("threads", [1, 2])
def test_the_callers_arithmetic_keeps_its_subnormal_numbers(threads):
    smallest = sys.float_info.min
    ehdg.solve(ensemble(cells=4000, steps=2), threads=threads)
    assert (smallest / 4).hex() == "0x0.4000000000000p-1022"  # results are not flushed
    assert (smallest / 4 * 8).hex() == "0x1.0000000000000p-1021"  # nor are operands


def test_without_a_compiler_the_message_says_how_to_get_one(cli, monkeypatch, tmp_path):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    for arguments in (["run", "example1"], ["codegen", "--degree", 1, "--out", tmp_path / "out"]):
        done = cli(*arguments)
        assert (done.status, done.out) == (2, "")
        assert "apt install gcc" in done.err and "xcode-select" in done.err
    with pytest.raises(ehdg.CompilerError, match="apt install gcc"):
        ehdg.kernels(1)


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("CC", "no-such-cc", "'no-such-cc' was not found"),
        ("CC", "false", "does not work as a C compiler"),
        ("CC", "true", "does not work as a C compiler"),
        ("CC", "cc '", "CC is not a command"),
        ("CC", "cc -ffast-math", "fast-math"),
        ("CC", "cc -Ofast", "fast-math"),
        ("CC", "cc -ffinite-math-only", "fast-math"),
        ("CC", "cc -funsafe-math-optimizations", "fast-math"),
        ("EHDG_LANES", "3", "must be 2, 4 or 8"),
    ],
)
def test_bad_settings_are_refused(monkeypatch, variable, value, message):
    monkeypatch.setenv(variable, value)
    with pytest.raises(ehdg.EhdgError, match=message):
        find_toolchain()


def test_a_launcher_may_stand_before_the_compiler(monkeypatch):
    monkeypatch.setenv("CC", "env cc -DFROM_CC=5")
    assert "FROM_CC 5" in find_toolchain().macros


def test_vectors_are_narrowed_unless_the_user_chose_their_width(monkeypatch):
    monkeypatch.setenv("EHDG_LANES", "4")
    four = find_toolchain()
    monkeypatch.setenv("EHDG_LANES", "8")
    eight = find_toolchain()
    assert eight.narrowed(4) == eight
    monkeypatch.delenv("EHDG_LANES")
    assert (eight.narrowed(4), eight.narrowed(8), four.narrowed(8)) == (four, eight, four)
