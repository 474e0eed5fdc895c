"""A MkDocs hook: the README is the site's front page."""

import re
from pathlib import Path

from mkdocs.structure.files import File


def on_files(files, config):
    text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    # Links to files outside docs/ lead nowhere on the site.
    text = re.sub(r"\[([^]]*)\]\((?!docs/)[^)]*\)", r"\1", text).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files
