"""Runs the manual: its python blocks as one script a page, then its sh blocks.

A block whose first line is a comment with a file's name is saved as that file instead.
"""

import inspect
import re
from pathlib import Path

import processes
import pytest

import fem_rom

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# The tol of each page that prints errors, and a pattern for the start of its output, whose groups hold those errors.
PRINTED_ERRORS = {
    "README.md": (1e-6, r"(\S+) \[(.+)\]\n"),
    "accuracy.md": (1e-6, r"(\S+) \{.*\n\[(.+)\]\n"),
    "modes.md": (1e-4, r"(\S+) \[(.+)\]\n"),
    "nonlinear.md": (1e-5, r"(\S+) \[(.+)\] .*\n.*likely a fold"),
    "nonlinear-loops.md": (1e-3, r"(\S+) \[(.+)\] .*\nTrue"),
    "porting.md": (1e-5, r"(\S+) \[(.+)\] .*\n"),
    "shapes.md": (1e-5, r"\[(.+)\]\n"),
    "solvers.md": (1e-5, r".* \[(.+)\]\n"),
    "time.md": (1e-5, r".* \[(.+)\]\n"),
    "twins.md": (1e-5, r".* \[(.+)\]\n"),
}


def blocks(page):
    return re.findall(r"^```(python|sh|csv)\n(.*?)^```", PAGES[page], re.M | re.S)


def marks(page):
    return [pytest.mark.mpi] * (page == "mpi.md") + [pytest.mark.extended] * (page != "README.md")


def errors_meet_tolerance(page, printed):
    """Whether a page has printed its errors where they are expected, and all are within its tol."""
    tol, pattern = PRINTED_ERRORS[page]
    match = re.match(pattern, printed)
    errors = " ".join(match.groups()).split() if match else []
    return bool(errors) and all(0 <= float(error) <= tol for error in errors)


@pytest.mark.parametrize("error", ["0.25", ".25", "2.", "3", "0.000002", "2e-06", "2.5E-1", "1e+02", "nan", "inf", ""])
def test_a_large_or_missing_error_is_refused_in_any_notation(error):
    assert errors_meet_tolerance("README.md", "8.1e-07 [0.0000003]\n")
    assert not errors_meet_tolerance("README.md", f"{error} [3e-07]\n")
    assert not errors_meet_tolerance("README.md", f"8.1e-07 [{error}]\n")


def test_every_page_that_prints_an_error_has_it_checked():
    prints_error = re.compile(r"print\(.*\.(error\b|check\()")
    pages = {page for page in PAGES if any(prints_error.search(text) for _, text in blocks(page))}
    assert pages == set(PRINTED_ERRORS)


@pytest.mark.parametrize("page", [pytest.param(page, marks=marks(page)) for page in PAGES if blocks(page)])
def test_the_code_runs_as_written(page, tmp_path):
    code = {"python": "", "sh": ""}
    for language, text in blocks(page):
        if named := re.match(r"# (\w+\.\w+)\n", text):
            (tmp_path / named[1]).write_text(text)
        else:
            code[language] += text
    printed = processes.python("-c", code["python"], cwd=tmp_path).stdout
    printed += processes.run("sh", "-ec", code["sh"], cwd=tmp_path).stdout
    assert printed
    assert page not in PRINTED_ERRORS or errors_meet_tolerance(page, printed), printed
    if page == "README.md":
        assert len(code["python"].splitlines()) <= 25
        assert (tmp_path / "sweep.xdmf").exists()
    assert "Warning" not in printed


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        folder = ROOT if page == "README.md" else ROOT / "docs"
        assert not [link for link in re.findall(r"\]\(([^)#]+)", text) if not (folder / link).exists()]


def test_the_reference_has_every_public_name_and_argument():
    from fem_rom import plots

    public = [getattr(fem_rom, name) for name in fem_rom.__all__] + [getattr(plots, name) for name in plots.__all__]
    words = {item.__name__ for item in public}
    for item in public:
        if inspect.isfunction(item) or item in (
            fem_rom.Problem,
            fem_rom.EigenProblem,
            fem_rom.NonlinearProblem,
            fem_rom.NonlinearTransientProblem,
            fem_rom.TransientProblem,
            fem_rom.System,
            fem_rom.Estimate,
        ):
            words |= set(inspect.signature(item).parameters)
    words |= {name for name in vars(fem_rom.Model) if not name.startswith("_")}
    assert words <= set(re.findall(r"\w+", PAGES["reference.md"]))
