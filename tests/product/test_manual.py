"""The manual is true: its commands print what it shows, its code runs, and its links lead somewhere."""

import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import ensemble

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
}
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", PAGES[page])


def words(line):
    return tuple(re.sub(NUMBER, " ", line).split())


def numbers(line):
    return list(map(float, re.findall(NUMBER, line)))


def test_every_public_name_is_documented():
    for module in ensemble, ensemble.analysis, ensemble.instruments, ensemble.plots:
        page = PAGES["docs/reference/usage.md"]
        assert all(getattr(module, name).__doc__ and name in page for name in module.__all__)


def test_the_readmes_example():
    (code,), names = blocks("README.md", "python"), {}
    exec(code, names)
    assert abs(names["table"].ratio - names["table"].crossover).max() < 4e-4


@pytest.mark.validation
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")])
def test_the_commands_of_a_page_print_what_it_shows(cli, client, page):
    """To 1% or the last digit shown, as another kind of processor may take other paths."""
    shutil.copytree(ROOT / "examples", "examples")
    Path("scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    for block in blocks(page, "console"):
        command, *shown = block.replace("...\n", "").splitlines()
        answer, printed = cli(*shlex.split(command.removeprefix("$ ensemble "))), {}
        assert (answer.status, bool(shown)) == (0, True)
        for line in answer.out.splitlines():
            printed.setdefault(words(line), []).append(numbers(line))
        for line in shown:
            digits = [
                10.0 ** -len(each.partition(".")[2]) * ("." in each) for each in re.findall(NUMBER, line)
            ]
            close = [
                pytest.approx(each, rel=0.01, abs=1.01 * digit)
                for each, digit in zip(numbers(line), digits, strict=True)
            ]
            assert close in printed[words(line)], line
    for code in blocks(page, "python") if "/guides/" in page else ():
        exec(code, {})


@pytest.mark.parametrize("page", [page for page in PAGES if "/guides/" in page])
def test_a_guide_quotes_the_examples_as_they_are(page):
    for file, block in re.findall(r"(?s)`(examples/[\w/]+\.toml)`[^`]*```toml\n(.*?)```", PAGES[page]):
        whole = tomllib.loads((ROOT / file).read_text(encoding="utf-8"))
        for key, shown in tomllib.loads(block).items():
            assert shown.items() <= whole[key].items() if isinstance(shown, dict) else shown == whole[key]


def test_the_links_lead_somewhere():
    def anchors(path):
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    for page, text in PAGES.items():
        for path, anchor in re.findall(r"(?:\]\(|src=\")(?!http)([\w./-]*)#?([\w-]*)", text):
            target = (ROOT / page).parent / path if path else ROOT / page
            assert target.exists(), (page, path)
            assert not anchor or anchor in anchors(target), (page, path, anchor)


def test_the_pages_that_the_code_names_exist():
    for path in *ROOT.glob("ensemble/**/*.py"), *ROOT.glob("deploy/*"), *ROOT.glob("notebooks/*.ipynb"):
        assert set(re.findall(r"docs/[\w/-]+\.md", path.read_text(encoding="utf-8"))) <= PAGES.keys(), path


def test_only_the_page_on_upgrading_speaks_of_older_releases():
    naming = {
        page for page, text in PAGES.items() if re.search(r"(?i)(release|version|from) 1\.[01]\b", text)
    }
    assert naming <= {"docs/upgrading.md"}
