import re
import runpy
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

from jaxphase._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    text, names = page.read_text(), {}
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"(<!-- not run -->\n)?```(python|sh)\n(.*?)```", text, re.DOTALL)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for _, language, code in (block for block in blocks if not block[0]):
            if language == "python":
                exec(code, names)
            for command in re.findall(r"(?m)^jaxphase (.*)$", code) if language == "sh" else ():
                assert main(shlex.split(command, comments=True)) == 0
    plt.close("all")


def test_the_api_reference_is_current():
    generator = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert generator["PAGE"].read_text() == generator["render"](), "run `make docs`"
