"""`ehdg codegen`: what it writes, what it leaves alone, and that the C builds anywhere."""

import shutil
import subprocess

import pytest

from ehdg_codegen.compiler.cache import write_sources
from ehdg_codegen.compiler.cell_source import cell_sources
from ehdg_codegen.compiler.render import trace_sources

SMALLEST = ("codegen", "--degree", 0, "--dim", 1)
OF_THE_FORM = ["local_matrices", "condense", "right_side", "recover", "postprocess"]
FUNCTIONS = ["basis", "facet_basis", "rule", "quadrature", *OF_THE_FORM, *(f"general_{name}" for name in OF_THE_FORM)]

# Two degrees in one program. A line of length 2 with c = τ = 1 has the stiffness 1/2 at degree 1, and 1/2 + τ/2 at 0.
PROGRAM = r"""
#include <math.h>
#include <stdio.h>
#include "ehdg_1d_k0.h"
#include "ehdg_1d_k1.h"

int main(void) {
    double corners[] = {0, 2, 2, 3}, c[2 * EHDG_1D_K1_CELL_POINTS], tau[] = {1, 1}, matrices[8];
    double factors[2 * EHDG_1D_K1_FACTORS_SIZE];
    for (int p = 0; p < 2 * EHDG_1D_K1_CELL_POINTS; p++) c[p] = 1;
#define TRY(k) printf("%ld ", ehdg_1d_k##k##_condense(2, corners, c, NULL, NULL, tau, matrices, factors))
    TRY(0), printf("%.12g ", matrices[0]);
    TRY(1), printf("%.12g ", matrices[0]);
    tau[1] = 0, TRY(1), tau[1] = INFINITY, TRY(1), tau[1] = 1;
    corners[3] = 2, TRY(1);
    c[0] = -1, TRY(1);
    return 0;
}
"""


# The general functions refuse what Python would not let through. Each line prints 0, or 1 + the bad cell.
GENERAL = r"""
#include <math.h>
#include <stdio.h>
#include "ehdg_2d_k0.h"
enum { POINTS = EHDG_2D_K0_CELL_POINTS };

int main(void) {
    double corners[] = {0, 0, 1, 0, 0, 1, 1, 0, 0, 1, 1, 1}, c[2 * POINTS * 4], tau[] = {0, 0, 1, 1, 0, 0};
    double matrices[18], factors[2 * EHDG_2D_K0_TENSOR_FACTORS_SIZE], *last = c + (2 * POINTS - 1) * 4;
    for (int i = 0; i < 2 * POINTS * 4; i++) c[i] = i % 4 % 3 ? 1 : 2;
#define TRY printf("%ld ", ehdg_2d_k0_general_condense(1, 2, corners, c, NULL, NULL, tau, matrices, factors))
    TRY, printf("%.12g ", matrices[0]);
    tau[3] = 0, TRY, tau[3] = 1;
    tau[0] = -1, TRY, tau[0] = NAN, TRY, tau[0] = 0;
    last[1] = 3, TRY, last[1] = -3, TRY;
    printf("%d", EHDG_2D_K0_FACTORS_SIZE);
    return 0;
}
"""


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def files(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("degree", "dim", "flags"),
    [(0, 1, []), (3, 1, ["-march=native"]), (3, 2, ["-DLANES=4", "-O2"]), (1, 3, ["-DLANES=8"])],  # optimising is slow
)
def test_every_file_is_clean_c(compiler, strict_flags, tmp_path, degree, dim, flags):
    sources = cell_sources(degree, dim) | (trace_sources() if dim == 1 else {})
    write_sources(sources, tmp_path)
    run(tmp_path, compiler, *strict_flags, *flags, "-c", *(name for name in sources if name.endswith(".c")))
    assert len(list(tmp_path.glob("*.o"))) == 8 + (dim == 1)


def test_two_degrees_link_together_and_export_only_the_header(compiler, strict_flags, tmp_path):
    write_sources(cell_sources(0, 1) | cell_sources(1, 1) | {"main.c": PROGRAM}, tmp_path)
    run(tmp_path, compiler, *strict_flags, "-c", "ehdg_1d_k0.c", "ehdg_1d_k1.c")
    run(tmp_path, compiler, *strict_flags, "-pedantic", "main.c", "ehdg_1d_k0.o", "ehdg_1d_k1.o", "-lm")
    assert run(tmp_path, "./a.out").split() == ["0", "1", "0", "0.5", "2", "2", "2", "1"]
    symbols = [line.split() for line in run(tmp_path, "nm", "-g", "ehdg_1d_k1.o").splitlines()]
    exported = {name.lstrip("_") for *_, kind, name in symbols if kind != "U"}
    assert exported == {f"ehdg_1d_k1_{name}" for name in FUNCTIONS}


def test_tau_by_facet_and_a_tensor_in_c(compiler, strict_flags, tmp_path):
    write_sources(cell_sources(0, 2) | {"main.c": GENERAL}, tmp_path)
    run(tmp_path, compiler, *strict_flags, "main.c", "ehdg_2d_k0.c", "-lm")
    # On a facet with τ = 0 the entry is |F|² n·κn / |K| = 4/3. Programs built on the released header allot 19 doubles.
    assert run(tmp_path, "./a.out").split() == ["0", "1.33333333333", "2", "1", "1", "2", "0", "19"]


@pytest.mark.skipif(not shutil.which("c++"), reason="no C++ compiler is installed")
def test_the_header_serves_cpp(tmp_path):
    write_sources(cell_sources(0, 1) | cell_sources(1, 1) | {"main.cpp": PROGRAM}, tmp_path)
    run(tmp_path, "c++", "-Wall", "-Wextra", "-Werror", "-c", "main.cpp")
    assert "ehdg_1d_k1_condense" in [word.lstrip("_") for word in run(tmp_path, "nm", "main.o").split()]


def test_it_writes_beside_other_files_and_replaces_only_its_own(cli, tmp_path):
    (tmp_path / "common").mkdir()
    (tmp_path / "common" / "mine.h").write_text("mine")
    done = cli(*SMALLEST, "--out", tmp_path)
    assert done.status == 0 and str(tmp_path / "ehdg_1d_k0.h") in done.out
    first, header = files(tmp_path), tmp_path / "ehdg_1d_k0.h"
    header.write_bytes(first[header][0][:200])
    assert cli(*SMALLEST, "--out", tmp_path).status == 0
    second = files(tmp_path)
    assert second.pop(header)[0] == first.pop(header)[0]
    assert second == first
    assert (tmp_path / "common" / "mine.h").read_text() == "mine"


@pytest.mark.parametrize("name", ["ehdg_1d_k0.c", "common/vec.h", "common", "ehdg_1d_k0.h/notes.txt"])
def test_it_writes_nothing_if_a_file_is_in_the_way(cli, tmp_path, name):
    write_sources({name: "mine"}, tmp_path)
    before = files(tmp_path)
    done = cli(*SMALLEST, "--out", tmp_path)
    assert done.status == 2 and name.removesuffix("/notes.txt") in done.err and "--out" in done.err
    assert files(tmp_path) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--degree", 7], "from 0 to 6 in 2D"),
        (["--degree", -1], "from 0 to 6 in 2D"),
        (["--degree", 5, "--dim", 3], "from 0 to 4 in 3D"),
        (["--degree", 1, "--dim", 4], "1, 2 or 3"),
        (["--degree", 1, "--out", "file"], "file is not a folder"),
        (["--degree", 1, "--out", "file/below"], "file is not a folder"),
        (["--degree", 0, "--dim", 1, "--out", "long" * 100], "cannot write"),
    ],
)
def test_bad_arguments(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    done = cli("codegen", *arguments)
    assert (done.status, done.out) == (2, "") and message in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
