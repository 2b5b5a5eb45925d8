"""Copies docs/ to the folder that the site is built from. `make docs` runs it.

The pages link to files elsewhere in the checkout, such as ../examples/first.yaml. A site has no such files, so each
becomes a page under repository/, and the links are pointed there. A link to nothing stops the build, and so does a
page that the navigation leaves out.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
CONFIG = yaml.load((ROOT / "mkdocs.yml").read_text(), yaml.BaseLoader)
STAGE = ROOT / CONFIG["docs_dir"]
OUTSIDE = "repository"
IMAGES = {".gif", ".jpg", ".png", ".svg"}
NOT_SEARCHED = "---\nsearch:\n  exclude: true\n---\n\n"
# Code is matched too, so that what looks like a link inside it is passed over.
CODE_OR_LINK = re.compile(
    r"(?P<ticks>`+).+?(?P=ticks)|\]\((?![a-z]+:)(?P<path>[^)#\s]+)(?P<anchor>#[^)\s]*)?\)", re.DOTALL
)


def staged_path(source: Path) -> Path:
    if source.is_relative_to(DOCS) and source.is_file():
        return STAGE / source.relative_to(DOCS)
    # The generator leaves out names that start with a dot.
    path = STAGE.joinpath(OUTSIDE, *(re.sub(r"^\.", "dot-", part) for part in source.relative_to(ROOT).parts))
    return path if source.suffix in {".md", *IMAGES} else path.with_name(f"{path.name}.md")


def pages_in(nav: str | list | dict) -> list[str]:
    if isinstance(nav, str):
        return [nav]
    return [page for entry in (nav.values() if isinstance(nav, dict) else nav) for page in pages_in(entry)]


class Stager:
    def __init__(self) -> None:
        self.staged: set[Path] = set()
        self.problems: list[str] = []

    def add(self, source: Path) -> None:
        """Stages a file or a folder, and all that it links to."""
        if source in self.staged:
            return
        self.staged.add(source)
        path = staged_path(source)
        path.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            path.write_text(self._folder_page(source))
        elif source.suffix == ".md":
            path.write_text(CODE_OR_LINK.sub(lambda found: self._relink(source, found), source.read_text()))
        elif source.suffix in IMAGES or source.is_relative_to(DOCS):
            shutil.copyfile(source, path)
        else:
            path.write_text(self._file_page(source))

    def _link(self, source: Path, target: Path) -> str:
        self.add(target)
        return os.path.relpath(staged_path(target), staged_path(source).parent)

    def _relink(self, source: Path, found: re.Match[str]) -> str:
        if not found["path"]:
            return found[0]
        target = (source.parent / found["path"]).resolve()
        if not (target.exists() and target.is_relative_to(ROOT)):
            self.problems.append(f"{source.relative_to(ROOT)}: the link to {found['path']} leads nowhere")
            return found[0]
        anchor = found["anchor"] if found["anchor"] and target.suffix == ".md" else ""
        return f"]({self._link(source, target)}{anchor})"

    def _folder_page(self, folder: Path) -> str:
        tracked = subprocess.check_output(["git", "ls-files", "-z"], cwd=folder, text=True).split("\0")
        names = sorted({name.partition("/")[0] for name in tracked if name})
        entries = "".join(f"- [`{name}`]({self._link(folder, folder / name)})\n" for name in names)
        return f"{NOT_SEARCHED}# `{folder.relative_to(ROOT)}/`\n\n{entries}"

    def _file_page(self, file: Path) -> str:
        text = file.read_text(errors="replace").rstrip("\n")
        fence = max(["``", *re.findall("`+", text)], key=len) + "`"
        return f"{NOT_SEARCHED}# `{file.relative_to(ROOT)}`\n\n{fence}{file.suffix[1:]}\n{text}\n{fence}\n"


def main() -> str | None:
    shutil.rmtree(STAGE, ignore_errors=True)
    stager, nav = Stager(), pages_in(CONFIG["nav"])
    for page in sorted(DOCS.glob("*.md")):
        stager.add(page)
        if page.name not in [*nav, "index.md"]:
            stager.problems.append(f"mkdocs.yml: add {page.name} to nav")
    for name in nav:
        source = ROOT / name.removeprefix(f"{OUTSIDE}/") if name.startswith(f"{OUTSIDE}/") else DOCS / name
        if source.exists():
            stager.add(source)
        else:
            stager.problems.append(f"mkdocs.yml: nav has {name}, which does not exist")
    return "\n".join(stager.problems) or None


if __name__ == "__main__":
    sys.exit(main())
