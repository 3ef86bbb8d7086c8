"""The manual's commands run, and its reference is complete."""

import ast
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from astropy.io import fits

from aztecfilt.cli.main import cli
from aztecfilt.io.instruments.detection import LAYOUTS
from tests.support import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NAMED_FLAG = r"(?:`aztecfilt ([a-z]+) )?(?<![\w-])(--[a-z]+(?:-[a-z]+)*)(?![\w-])"


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/batch.md",
        "docs/combining.md",
        "docs/lightcurves.md",
        "docs/python.md",
        pytest.param("docs/survey.md", marks=[pytest.mark.slow, pytest.mark.long]),
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```(sh|toml|python)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    names = {}
    for language, text in blocks:
        if language == "toml":
            Path("survey.toml").write_text(text)
        elif language == "python":
            exec(text, names)
        else:
            for program, *words in map(shlex.split, text.splitlines()):
                if program == "aztecfilt":
                    assert "warning" not in command(*words).err
                else:
                    subprocess.run([program, *words], check=True)
    assert [*tmp_path.glob("*/catalog.fits"), *tmp_path.glob("*/lightcurves.fits")]
    assert_documented(list(tmp_path.rglob("*.fits")))


def assert_documented(paths):
    known = set(
        re.findall(
            r"`([\w-]+)`",
            "".join(
                (ROOT / f"docs/{name}.md").read_text()
                for name in ("products", "batch", "lightcurves")
            ),
        )
    )
    standard = r"SIMPLE|XTENSION|BITPIX|NAXIS.?|EXTEND|EXTNAME|.COUNT|TFIELDS"
    standard += r"|T(TYPE|FORM|UNIT)\d+|CHECKSUM|DATASUM|LONGSTRN"
    standard += r"|C[A-Z]+\d(_\d)?|RADESYS|BUNIT|BMAJ|BMIN|BPA|PRIMARY|[SM]_.*|input_.*"
    assert paths
    for path in paths:
        with fits.open(path) as hdus:
            for hdu in hdus:
                columns = hdu.columns.names if isinstance(hdu, fits.BinTableHDU) else []
                columns = [re.sub(r"_(short|long|\d)$", "_NAME", name) for name in columns]
                names = {hdu.name, *hdu.header, *columns}
                assert {name for name in names - known if not re.fullmatch(standard, name)} == set()


def test_every_layout_link_and_flag_in_the_manual_is_real():
    flags = {
        name
        for each in cli.commands.values()
        for p in each.params
        for name in p.opts + p.secondary_opts
    }
    for page in PAGES:
        text = page.read_text()
        ours = re.sub(r"(?m)^ +(dask|srun|#SBATCH) .*", "", text)
        assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", ours)) <= flags | {"--help"}, page
        for link in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / link).exists(), link
    assert all(f"`{layout.name}`" in (ROOT / "docs/inputs.md").read_text() for layout in LAYOUTS)


def test_every_flag_that_a_message_names_exists_for_the_commands_that_can_give_it():
    flags = {
        command: {name for p in each.params for name in p.opts + p.secondary_opts}
        for command, each in cli.commands.items()
    }
    # The packages whose messages are about a command's own options.
    speakers = {
        "run": "batch coadding multiband pipeline/coadd pipeline/band_join pipeline/members "
        "io/maps preparation noise filtering reduction catalog runtime commands/stages",
        "coadd": "coadding pipeline/coadd pipeline/members commands/coadd",
        "multiband": "multiband pipeline/band_join commands/multiband",
        "photometry": "pipeline/list_photometry pipeline/band_photometry io/lists/positions",
    }
    every = set().union({"--help", "--version"}, *flags.values())
    checked = 0
    for path in (ROOT / "aztecfilt").rglob("*.py"):
        module = str(path.relative_to(ROOT / "aztecfilt"))
        own = [
            flags[name] for name, its in speakers.items() if module.startswith(tuple(its.split()))
        ]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                # A message may advise another command, which it then names.
                for other, named in re.findall(NAMED_FLAG, node.value):
                    checked += 1
                    for known in [flags[other]] if other else own or [every]:
                        assert named in known, f"{module}:{node.lineno} names {named}"
    assert checked > 100
