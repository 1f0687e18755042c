"""The progress bar, and standard output that cannot be written."""

import contextlib
import fcntl
import os
import pty
import re
import struct
import sys
import termios
from concurrent.futures import ThreadPoolExecutor
from functools import partialmethod

import pytest
from tqdm import tqdm

import ehdg_codegen as ehdg
from ehdg_codegen.cli import main


def on_a_terminal(task, columns=80):
    """What a task writes to standard error when that is a terminal."""
    screen, device = pty.openpty()
    fcntl.ioctl(device, termios.TIOCSWINSZ, struct.pack("4H", columns and 24, columns, 0, 0))

    def read():
        shown = b""
        with contextlib.suppress(OSError):
            while part := os.read(screen, 4096):
                shown += part
        os.close(screen)
        return shown.decode()

    with ThreadPoolExecutor(1) as reader:
        shown = reader.submit(read)
        with open(device, "w", encoding="utf-8") as terminal, contextlib.redirect_stderr(terminal):
            task()
        return shown.result()


@pytest.mark.parametrize(("command", "columns"), [("run", 80), ("run", 0), ("sensitivity", 60)])
def test_a_terminal_shows_the_share_done_and_the_time_left(stream, monkeypatch, capsys, command, columns):
    monkeypatch.setattr(tqdm, "__init__", partialmethod(tqdm.__init__, mininterval=0))
    shown = on_a_terminal(lambda: main([command, str(stream), "--steps", "4", "--json"]), columns)
    shares = [int(share) for share in re.findall(r"(\d+)% \|.*?\d\d:\d\d left", shown)]
    assert shares == sorted(shares)
    assert len(set(shares)) > 10
    assert shares[-1] == 100
    assert not shown.split("\r")[-2].strip()
    assert capsys.readouterr().out.startswith("{")


def test_a_warning_does_not_run_into_the_bar(stream):
    shown = on_a_terminal(lambda: main(["run", str(stream), "--coupling", "lagged", "--steps", "3"]))
    assert re.search(r"[\r\n]ehdg: warning: lagging may have moved", shown)


def test_no_bar_in_a_pipe_or_unasked(cli, stream):
    done = cli("run", stream, "--steps", 2)
    assert (done.status, done.err) == (0, "")
    assert on_a_terminal(lambda: ehdg.solve(ehdg.load(stream, steps=2))) == ""


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_standard_output_on_a_full_disk(cli, monkeypatch):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        done = cli("example")
    assert done.status == 2
    assert "cannot write to standard output" in done.err
