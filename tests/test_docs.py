"""Every example of the README and the manual, page by page, in an empty folder.

A block whose first line is `# name.ext` is saved as that file. Other blocks of Python, C or commands are run.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import ModuleType
from unittest import mock

import matplotlib.pyplot as plt
import pytest
from mkdocs.exceptions import PluginError

import jonc
from docs import hooks
from jonc.experiments import doctor, schema
from tests.commands import free_address, jonc_here, jonc_process
from tests.exporting.builds import build
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def shrunk(arguments):
    """The command at a size that takes seconds."""
    if arguments[1] in ("scoreboard", "real_plants", "model_error"):  # one point, and its first and last controllers
        head, controllers = schema.locate(arguments[1]).read_text().split("[controllers]\n")
        head, lines = re.sub(r"(\[grid\].*?= \[[^,]+),.*?\]", r"\1]", head, flags=re.DOTALL), controllers.splitlines()
        Path(arguments[1]).write_text(f"{head}[controllers]\n{lines[0]}\n{lines[-1]}\n")
    if arguments[1] in ("paper", "scoreboard", "real_plants", "model_error"):
        return [*arguments, "--trials", "2", "--horizon", "8"]
    # There is no scheduler here for --distributed to find, so that command runs as one process.
    return [{"1000000": "200"}.get(word, word) for word in arguments if word != "--distributed"]


def run_commands(text):
    text = text.replace("127.0.0.1:29500", free_address())
    cluster = []
    for words in filter(None, (shlex.split(line.removeprefix("srun "), comments=True) for line in text.splitlines())):
        if words[0] == "make":  # a dry run, since this suite is itself `make test`
            subprocess.run(["make", "--dry-run", *words[1:]], cwd=ROOT, check=True, capture_output=True)
        elif words[1] == "doctor":
            with mock.patch.object(doctor, "CONTROLLERS", {"DAC": doctor.CONTROLLERS["DAC"]}):
                assert jonc_here("doctor") == 0
        elif "--coordinator" in words:
            cluster.append(jonc_process(*(word for word in words[1:] if word != "&")))
        else:
            assert words[0] == "jonc" and jonc_here(*shrunk(words[1:])) == 0, words
    for process in cluster:
        output = process.communicate(timeout=200)[0]
        assert process.returncode == 0, output


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_its_examples_run(page, tmp_path, monkeypatch, float32):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "__main__", script := ModuleType("__main__"))  # where pickle seeks its classes
    for language, text in blocks(page):
        if file := re.match(r"# (\w+\.\w+)\n", text):
            Path(file[1]).write_text(text[file.end() :], encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), vars(script))
        elif language == "c":  # it calls the one export that the page has made
            Path("main.c").write_text(text)
            (header,) = Path().glob("*/*.h")
            build("gcc", "-I", header.parent, "main.c", header.with_suffix(".c"), "-o", "main")
            subprocess.run(["./main"], check=True)
        else:
            assert language == "sh", f"No test runs this block:\n{text}"
            run_commands(text)
    plt.close("all")


def test_the_own_controller_is_short():
    assert blocks(ROOT / "docs" / "extending.md")[0][1].count("\n") <= 25


def test_the_reference_has_every_public_name_once():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = re.findall(r"^::: (.*)", hooks.with_reference(page), re.MULTILINE)
    modules = jonc, jonc.signals, jonc.scenarios, jonc.theorem, jonc.plots, jonc.testing
    names = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert sorted(listed) == sorted(names - {module.__name__ for module in modules})
    with pytest.raises(PluginError, match="jonc.tune"):
        hooks.with_reference(page.replace("in jonc.training", "in nothing"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_its_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
