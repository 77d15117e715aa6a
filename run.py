"""Set up .venv and run the project with it. Needs only Python.

python3 run.py demo [key=value ...]   fit simulated sales and write a report
python3 run.py test [pytest args]     run the tests
python3 run.py VERB [key=value ...]   any verb of demand-trainer, such as fit
python3 run.py install                only set up .venv, with the development tools
python3 run.py lock                   rewrite constraints.txt with the newest versions that pyproject.toml allows
"""

import hashlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent
SUPPORTED = ((3, 11), (3, 12), (3, 13))
PIP_INSTALL = ("-m", "pip", "install", "--disable-pip-version-check", "--quiet")


def environment(root: Path, development: bool) -> Path:
    """The interpreter of `root/.venv`, which is created or brought up to date first if need be."""
    folder = root / ".venv"
    python = folder / "Scripts" / "python.exe" if os.name == "nt" else folder / "bin" / "python"
    stamp = folder / "installed.txt"
    recipe = (root / "pyproject.toml").read_bytes() + (root / "constraints.txt").read_bytes() + os.fsencode(root)
    digest = hashlib.sha256(recipe).hexdigest()
    target = ".[dev]" if development else "."
    if python.exists() and stamp.exists() and stamp.read_text() in (f"{digest} {target}", f"{digest} .[dev]"):
        return python
    if not (python.exists() and any(python.parent.glob("pip*"))):
        if sys.version_info[:2] not in SUPPORTED:
            sys.exit(f"This is Python {sys.version.split()[0]}. Run the same command with Python 3.11, 3.12 or 3.13.")
        stamp.unlink(missing_ok=True)
        if subprocess.call([sys.executable, "-m", "venv", str(folder)]):
            sys.exit(f"Could not create {folder}. On Debian and Ubuntu, install python3-venv first.")
    print(f"Installing into {folder}. This takes a few minutes the first time.", file=sys.stderr, flush=True)
    if subprocess.call([str(python), *PIP_INSTALL, "--constraint", "constraints.txt", "--editable", target], cwd=root):
        sys.exit("The installation failed; pip says why above. Run the same command to try again.")
    stamp.write_text(f"{digest} {target}")
    return python


def lock(root: Path) -> None:
    """Pin what pip would install today. Only names and versions are kept."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.json")
        options = ["--dry-run", "--ignore-installed", "--report", str(report), ".[dev,peers]"]
        subprocess.check_call([sys.executable, *PIP_INSTALL, *options], cwd=root)
        packages = json.loads(report.read_text(encoding="utf-8"))["install"]
    versions = {each["metadata"]["name"].lower().replace("_", "-"): each["metadata"]["version"] for each in packages}
    pins = [f"{name}=={versions[name]}\n" for name in sorted(versions) if name != "demand-trainer"]
    (root / "constraints.txt").write_text("".join(["# Written by `python3 run.py lock` on Python 3.11.\n", *pins]))


def hand_over(command: list, folder: Path) -> None:
    """Become `command`, so that signals reach it and its exit code is ours."""
    os.chdir(folder)
    if os.name != "nt":
        os.execv(command[0], command)
    signal.signal(signal.SIGINT, lambda *_: None)  # the console sends Ctrl-C to the child too
    sys.exit(subprocess.call(command))


def main(arguments: list) -> None:
    task, *rest = arguments or ["--help"]
    if task in ("-h", "--help"):
        print(__doc__)
    elif task == "lock":
        lock(ROOT)
    elif task == "install":
        environment(ROOT, development=True)
    elif task == "test":
        hand_over([str(environment(ROOT, development=True)), "-m", "pytest", *rest], ROOT)
    else:
        verb = ["fit", "output_dir=runs/demo"] if task == "demo" else [task]
        hand_over([str(environment(ROOT, development=False)), "-m", "trainer", *verb, *rest], Path.cwd())


if __name__ == "__main__":
    main(sys.argv[1:])
