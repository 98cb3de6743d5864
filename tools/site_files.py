"""A MkDocs hook that lays the site out as the repository is, so that one link works in both.

The site holds README.md, docs/, and every file that their links lead to. MkDocs reports a link
whose file or anchor is missing.
"""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"\]\((?!\w+:)([^)#\s]+)")


def on_files(files: Files, config: Any) -> Files:
    found = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    for page in found:  # the list grows as it is read
        for link in LINK.findall(page.read_text("utf-8")) if page.suffix == ".md" else ():
            target = Path(os.path.normpath(page.parent / link))
            if target.is_file() and target not in found:
                found.append(target)
    theme = [file for file in files if file.src_dir != config.docs_dir]
    names = (path.relative_to(ROOT).as_posix() for path in found)
    own = [File(name, str(ROOT), config.site_dir, config.use_directory_urls) for name in names]
    return Files(theme + own)
