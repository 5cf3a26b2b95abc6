import inspect
import re
import shlex
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxphase as jp
from jaxphase._cli import main
from tests import examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    text, names, learn = page.read_text(), {}, jp.learn
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    brief = {"updates": 2, "restarts": 2, "progress": False}
    monkeypatch.setattr(jp, "learn", lambda *given, **options: learn(*given, **options | brief))
    blocks = re.findall(r"(<!-- not run -->\n)?```(python|sh)\n(.*?)```", text, re.DOTALL)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for _, language, code in (block for block in blocks if not block[0]):
            for name, write in examples.FILES.items():
                if name in code and not Path(name).exists():
                    write()
            if language == "python":
                exec(code, names)
            for command in re.findall(r"(?m)^jaxphase (.*)$", code.replace("\\\n", "")):
                # A complex object's noise is unknown, so its pattern is never `SOLVED`.
                assert main(shlex.split(command, comments=True)) == ("--complex" in command)
    plt.close("all")


def test_the_reference_has_every_public_name():
    listed = []
    modules = [jp, *(getattr(jp, name) for name in jp.__all__)]
    for page in (ROOT / "docs" / "reference").glob("*.md"):
        for module, block in re.findall(r"currentmodule:: (\S+)(.*?)```", page.read_text(), re.S):
            names = re.findall(r"auto(?:class|function):: (\w+)", block)
            listed += [getattr(sys.modules[module], name) for name in names]
    for module in filter(inspect.ismodule, modules):
        for name in module.__all__:
            assert not callable(item := getattr(module, name)) or item in listed, name
