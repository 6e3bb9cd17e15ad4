"""Running the Python code of a page of the manual."""

import os
import re
import shutil
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from support.locations import ROOT


def code_of(page):
    return "".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL))


def run_page(page):
    """Its names at the end. It runs in a scratch folder that holds the examples."""
    names, before = {}, os.getcwd()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        shutil.copytree(ROOT / "examples", Path(folder) / "examples")
        os.chdir(folder)
        try:
            exec(compile(code_of(page), page, "exec"), names)
        finally:
            os.chdir(before)
    return names
