"""Brings the README and the model cards into the site, so that each is written once and reads well in a clone too."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
CARDS = "torchpdhg/pretrained"


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for card in sorted((ROOT / CARDS).glob("*.md")):
        files.append(File.generated(config, f"cards/{card.name}", abs_src_path=str(card)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace(f"](../{CARDS}/", "](cards/")
