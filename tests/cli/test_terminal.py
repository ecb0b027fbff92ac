"""What a terminal shows, and what a log does."""

import contextlib
import os
import re
import subprocess

import pytest

from claire_py.cli.display import fact_lines
from tests.scenes import section
from tests.support import command_line, environment, run, saved, steps_in

pty = pytest.importorskip("pty")


def on_a_terminal(*words):
    """Return all that was drawn, and the lines that remain."""
    ours, theirs = pty.openpty()
    settings = environment({"TERM": "xterm", "COLUMNS": "200"})
    with subprocess.Popen(command_line(words), stdout=theirs, stderr=theirs, env=settings):
        os.close(theirs)
        drawn = b""
        with contextlib.suppress(OSError):
            while more := os.read(ours, 1 << 16):
                drawn += more
    os.close(ours)
    text = re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", drawn.decode())
    return text, [line.split("\r")[-1] for line in text.split("\r\n") if line.strip()]


def test_a_bar_and_a_few_lines_unless_it_is_verbose_or_a_log(tmp_path):
    images = [saved(section(size), tmp_path / f"[red]{size}.nii") for size in (0, 2)]
    words = "register", *images, "-o", tmp_path / "[b]out", "--overwrite"
    drawn, lines = on_a_terminal(*words)
    assert len(lines) < 8 and "mismatch" not in drawn and "[b]out" in lines[-3]
    assert re.match(r"done .*━+ 100%", lines[-2]) and lines[-1].startswith("The images are aligned")
    shares = list(map(int, re.findall(r"(\d+)% \d+:\d\d", drawn)))
    assert shares == sorted(shares) and len(set(shares)) > 2
    verbose, log = on_a_terminal(*words, "--verbose")[1], run(*words).stdout
    assert steps_in(verbose) == steps_in(log.splitlines()) > 3 and "\x1b" not in log
    assert len(on_a_terminal(*words[:-1])[1]) == 1


def test_a_files_text_is_shown_without_what_cannot_be_printed():
    (line,) = fact_lines({"title": "a\x1b\u200f\u2028\u202e\ufeffb"})
    assert line == f"{'title':<16}ab"
