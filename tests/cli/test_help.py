import os
import re
import shlex
from importlib.metadata import version

import pytest
import typer

from nestraid_cli.main import app
from support import ROOT, nestraid, nestraid_json


def leaves(command=None, path=()):
    command = command or typer.main.get_command(app)
    if not hasattr(command, "commands"):
        yield path, command
    for name, child in getattr(command, "commands", {}).items():
        yield from leaves(child, (*path, name))


@pytest.mark.parametrize(("path", "command"), list(leaves()), ids=[" ".join(path) for path, _ in leaves()])
def test_each_command_has_an_example_that_parses_and_is_in_the_manual(path, command):
    words = shlex.split(re.search(r"Example: nestraid (.*)", command.help)[1])
    assert tuple(words[: len(path)]) == path
    command.make_context("nestraid", words[len(path) :])
    assert f"`{' '.join(path)}" in (ROOT / "docs" / "commands.md").read_text()


def test_version():
    assert nestraid("--version").stdout == f"nestraid {version('nestraid')}\n"


def test_the_shell_completes_commands_and_options():
    for words, expected in (("nestraid reb", "rebuild"), ("nestraid scrub --rep", "--repair")):
        asking = {"_NESTRAID_COMPLETE": "complete_bash", "COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
        assert nestraid(env=os.environ | asking).stdout.split() == [expected]


def test_doctor_gives_the_cure_for_each_gap():
    report = nestraid_json("doctor", env=os.environ | {"PATH": "", "NESTRAID_ISA": "abacus"}, status=1)
    checks = {check["name"]: check for check in report["checks"]}
    assert list(checks) == ["FUSE", "loop devices", "fio", "instructions", "open files"]
    assert not checks["fio"]["ok"] and "apt-get install fio" in checks["fio"]["detail"]
    assert not checks["instructions"]["ok"] and "portable" in checks["instructions"]["detail"]
