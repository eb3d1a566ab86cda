"""Programs written against a release keep working. data/released_names.txt lists the names in its reference."""

import re

import processes


def test_a_program_that_uses_every_released_name(tmp_path):
    program, names = processes.TESTS / "released_program.py", processes.TESTS / "data/released_names.txt"
    assert set(names.read_text().split()) <= set(re.findall(r"\w+", program.read_text()))
    assert processes.python("-W", "error::UserWarning", program, cwd=tmp_path).stdout == "done\n"
