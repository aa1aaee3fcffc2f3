"""Every snippet of the README and the manual runs, and the reference is up to date.

A page's `python` and `sh` blocks run in order, in one scratch folder that holds the files of
`doc_inputs`, and its Python blocks share their names. The commands in `NOT_RUN` are only checked.
"""

import argparse
import importlib.util
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import click
import pytest

import doc_inputs
import pcaet
from devices import CUDA_DEVICES
from pcaet import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
#: What makes the tutorial quick: a smaller particle, fewer images, and a metal that is light enough
#: for a coarse wave.
SMALLER = {
    "radius = 10.5": "radius = 6.5",
    "np.arange(-66, 67, 3)": "np.arange(-48, 49, 6)",
    "[100, 250, 450]": "[100, 300]",
    ",defocus 3 (nm)": "",
    '"CoO"': '"CaO"',
    "--species O,Co --": "--species O,Ca --",
}

#: Commands that a test cannot run, and why.
NOT_RUN = {
    r"\bpip install\b|-m venv\b": "it installs",
    r"^(\S+=\S+ )*(scripts/|\.ci/|cmake )": "it builds or tests the checkout, as CI does",
    r"\bbench/\w+\.py|\bpcaet bench .*--size \d{3}": "it is a benchmark at full size",
    r"\b(sbatch|srun|salloc)\b|^module load": "it needs Slurm",
    r"--device[ =]cuda": "it needs a GPU",
}
#: Blocks that are shown and not run. Any other language is a mistake, which would escape the test.
SHOWN = ("text", "json", "cpp", "cmake", "math", "console")
OPTIONAL = ("torch", "abtem", "mpi4py", "rsciio", "pylops", "freud")


def blocks(page):
    """(line, language, code) of each fenced block."""
    text = page.read_text(encoding="utf-8")
    for match in re.finditer(r"^( *)```(.*)\n((?:.*\n)*?)\1```$", text, re.MULTILINE):
        yield text.count("\n", 0, match.start()) + 1, match[2], textwrap.dedent(match[3])


def commands(code):
    """Each command of a shell block, without comments."""
    lines = (re.sub(r"(^|\s)#.*", "", line) for line in code.replace("\\\n", " ").splitlines())
    return [" ".join(line.split()) for line in lines if line.strip()]


def exempt(command):
    return any(re.search(pattern, command) for pattern in NOT_RUN)


class Parsed(Exception):
    """A script has accepted its arguments."""


def check_script(script, arguments):
    """Run a script only as far as the parsing of its arguments."""

    def parse(parser, parse_args=argparse.ArgumentParser.parse_args):
        parse_args(parser, arguments)
        raise Parsed

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(argparse.ArgumentParser, "parse_args", parse)
        patch.syspath_prepend(script.parent)
        with pytest.raises((Parsed, ModuleNotFoundError)) as caught:
            runpy.run_path(str(script), run_name="__main__")
    if caught.type is not Parsed:  # a peer is not installed
        assert not caught.value.name.startswith("pcaet")
        assert all(f'"{word}"' in script.read_text() for word in arguments if word[:2] == "--")


def check(command):
    """All that can be told of a command without running it."""
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for part in re.split(r"&&|\|\||[;|>]", command):
        words = shlex.split(part)
        for index, word in enumerate(words):
            rest = words[index + 1 :]
            if wanted := re.fullmatch(r"(?:\.|pcaet)\[(.*)\]", word):
                assert set(wanted[1].split(",")) <= set(extras)
            elif Path(word).name == "pcaet" and rest and "install" not in words:
                subcommand = cli.pcaet.get_command(click.Context(cli.pcaet), rest[0])
                assert subcommand, f"there is no command {rest[0]}"
                # A variable of the shell stands for some value.
                subcommand.make_context(rest[0], ["1" if "$" in w else w for w in rest[1:]])
            elif re.match(r"(bench|scripts|examples|\.ci)/", word):
                assert (ROOT / word).exists()
                if word.endswith(".py") and word.startswith("bench"):
                    check_script(ROOT / word, rest)


class Reader:
    """Follows one page in the current folder."""

    def __init__(self, programs):
        self.names, self.missing = {"__name__": "__main__"}, set()
        folders = [programs, Path(sys.executable).parent, os.environ["PATH"]]
        self.environment = {**os.environ, "PATH": os.pathsep.join(map(str, folders))}

    def lacks(self, code):
        """Whether a block needs an optional package, or MPI, that is not installed."""
        needed = {name for name in OPTIONAL if re.search(rf"(import|from) (pcaet\.)?{name}", code)}
        if launcher := re.search(r"\bmpi(exec|run)\b", code):
            needed.add("mpi4py")
            if not shutil.which(launcher[0], path=self.environment["PATH"]):
                self.missing.add(launcher[0])
                return True
        absent = {name for name in needed if not importlib.util.find_spec(name)}
        self.missing |= absent
        return bool(absent)

    def spawn(self, *command):
        done = subprocess.run(
            command, env=self.environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, f"{command[-1]}\n{done.stdout}{done.stderr}"

    def python(self, code, name):
        if "mpi4py" in code:  # MPI can start only once in a process
            return self.spawn(sys.executable, "-c", code)
        with pytest.MonkeyPatch.context() as patch:
            if "cupy" in code:
                if not CUDA_DEVICES:
                    return self.missing.add("cupy")
                device = CUDA_DEVICES[-1]  # the GPU if there is one, or else the stand-in
                device.activate(patch)
                patch.setitem(sys.modules, "cupy", device.cupy)
            exec(compile(code, name, "exec"), self.names)

    def sh(self, code):
        lines, batch_script = commands(code), "#SBATCH" in code
        # pcaet's plain commands run in this process, which saves importing its libraries again.
        plain = [re.fullmatch(r"pcaet [^$*?|&;<>`(){}]*", line) for line in lines]
        if not (batch_script or all(plain) or any(map(exempt, lines))):
            return self.spawn("bash", "-euc", code)
        self.spawn("bash", "-nc", code)
        for line, is_plain in zip(lines, plain, strict=True):
            if batch_script or exempt(line):
                check(line)
            elif is_plain:
                with pytest.raises(SystemExit) as stopped:
                    cli.main(shlex.split(line)[1:])
                assert stopped.value.code == 0, line
            else:
                self.spawn("bash", "-euc", line)


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    """A folder with a ``pcaet`` that runs in this Python."""
    script = tmp_path_factory.mktemp("bin") / "pcaet"
    script.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m pcaet "$@"\n')
    script.chmod(0o755)
    return script.parent


@pytest.mark.parametrize(
    "page", [p for p in PAGES if any(blocks(p)) and p != TUTORIAL], ids=lambda page: page.name
)
def test_a_pages_snippets_run(page, programs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = list(blocks(page))
    doc_inputs.write("\n".join(code for _, _, code in found))
    reader = Reader(programs)
    for line, language, code in found:
        where = f"{page.name}:{line}"
        print("running", where)
        assert language in ("python", "sh", *SHOWN), f"{where}: name the block's language"
        if language == "console":
            for command in commands("\n".join(re.findall(r"^\$ (.*)", code, re.MULTILINE))):
                check(command)
        elif language == "python" and not reader.lacks(code):
            reader.python(code, where)
        elif language == "sh" and not reader.lacks(code):
            reader.sh(code)
    if reader.missing:
        pytest.skip(f"the other blocks ran, but some need {', '.join(sorted(reader.missing))}")


def test_the_tutorial_finds_its_atoms_at_a_small_size(programs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pcaet.report.write_report", lambda page, **given: None)
    assert all(TUTORIAL.read_text(encoding="utf-8").count(full) == 1 for full in SMALLER)
    reader = Reader(programs)
    for line, language, code in blocks(TUTORIAL):
        for full, small in SMALLER.items():
            code = code.replace(full, small)
        if reader.lacks(code):
            continue
        if language == "python":
            reader.python(code, f"{TUTORIAL.name}:{line}")
        elif language == "sh":
            reader.sh(code)
        else:
            assert language == "text"
    reader.names["plt"].close()
    score = pcaet.compare(reader.names["atoms"], reader.names["particle"], register=True)
    assert score.found > 95
    assert score.false < 3
    assert score.species > 98
    assert score.position_error < 15
    estimate = json.loads(Path("out/validation.json").read_text())["position_error"]
    assert estimate == pytest.approx(score.position_error, rel=0.5)
    assert Path("figure.pdf").read_bytes().startswith(b"%PDF")
    if reader.missing:
        pytest.skip("all but the last step ran, which needs freud")
    names = reader.names
    assert names["q6"].mean() == pytest.approx(0.575, abs=0.03)
    assert names["strain"].mean() < 0
    # By Euler's formula, the faces of a Voronoi cell fall short of six edges by twelve in all.
    assert names["voronoi_index"](names["inner"][0]) @ [3, 2, 1, 0] >= 12


def test_the_notebook_is_the_tutorial():
    script = runpy.run_path(str(ROOT / "scripts" / "make_notebook.py"))
    written = script["NOTEBOOK"].read_text(encoding="utf-8")
    assert written == script["notebook"](), "run python scripts/make_notebook.py"
    cells = ["".join(c["source"]) for c in json.loads(written)["cells"] if c["cell_type"] == "code"]
    assert cells == [
        code.strip() if language == "python" else "\n".join(f"!{c}" for c in commands(code))
        for _, language, code in blocks(TUTORIAL)
        if language != "text"
    ]


def test_the_planning_table_is_what_the_command_predicts(capsys):
    text = (ROOT / "docs" / "simulation.md").read_text(encoding="utf-8")
    command = re.search(r"^pcaet (plan .*)", text, re.MULTILINE)[1]
    rows = re.findall(r"^\| `(--.*)` \| ([\d.]+) \| ([\d.]+) \|$", text, re.MULTILINE)
    assert len(rows) > 5
    for options, *stated in rows:
        with pytest.raises(SystemExit):
            cli.main(f"{command} {options} --json".split())
        planned = json.loads(capsys.readouterr().out)
        found = planned["position_error"], planned["species"][0]["signal_to_noise"]
        assert found == pytest.approx(tuple(map(float, stated)), abs=0.06), options


def test_the_equations_name_their_code_and_the_code_names_them():
    text = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    package = ROOT / "python" / "pcaet"
    sections = dict(re.findall(r"^## (.*)\n(?:.*\n)*?Code: (.*)", text, re.MULTILINE))
    assert len(sections) == text.count("\nCode: ") > 8
    for name in re.findall(r"`(.*?)`", " ".join(sections.values())):
        assert (package / name).exists(), name
    for path in package.rglob("*.py"):
        for title in re.findall(r'"(.*)" in docs/method.md', path.read_text(encoding="utf-8")):
            assert path.relative_to(package).as_posix() in sections[title]


@pytest.mark.parametrize(
    "command",
    [
        "srun pcaet run series.h5 --no-such-option",
        "pcaet bench --size 480 --device gpu",
        "python bench/paper.py --size huge",
        'pip install ".[no-such-extra]"',
        "scripts/no-such-script",
    ],
)
def test_a_mistake_in_a_command_that_is_not_run_is_found(command):
    assert exempt(command)
    with pytest.raises((AssertionError, SystemExit, click.UsageError)):
        check(command)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_to_files(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target in re.findall(r"\]\((?!\w+:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_is_up_to_date_and_every_public_name_has_a_docstring():
    pytest.importorskip("torch")
    script = runpy.run_path(str(ROOT / "scripts" / "make_reference.py"))
    written = script["PAGE"].read_text(encoding="utf-8")
    assert written == script["page"](), "run python scripts/make_reference.py"
    with pytest.raises(SystemExit, match="has no docstring"):
        script["docstring"]("bare", lambda: None)
