"""Installs a wheel built from the sdist, and the git repository, into clean environments, and runs each."""

import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command, folder, **environment):
    return subprocess.check_output(list(map(str, command)), cwd=folder, env=os.environ | environment, text=True)


def check_install(name, requirement, folder, **environment):
    run(sys.executable, "-m", "venv", "--without-pip", name, folder=folder)
    python = folder / name / ("Scripts" if os.name == "nt" else "bin") / "python"
    pip = sys.executable, "-m", "pip", "--python", python
    run(*pip, "install", "-q", "--no-compile", requirement, folder=folder, **environment)
    output = run(python, "-W", "error", ROOT / "examples" / "quick_start.py", folder=folder)
    assert "0.1212110" in output, output
    print(name, output.splitlines()[-1], sep=": ")
    return output


with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    compiler = {"CC": "clang", "LDSHARED": "clang -shared"} if sys.platform == "linux" and shutil.which("clang") else {}
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, folder=folder, **compiler)
    (wheel,) = folder.glob("*.whl")
    shipped = {Path(name).name for name in zipfile.ZipFile(wheel).namelist()}
    assert {"py.typed", "native.pyi", "LICENSE"} <= shipped, shipped
    check_install(f"wheel-{compiler.get('CC', 'default')}", wheel, folder)
    assert "on baseline" in check_install("git", f"git+{ROOT.as_uri()}", folder, CPPFLAGS="-DLNSUM_PORTABLE")
