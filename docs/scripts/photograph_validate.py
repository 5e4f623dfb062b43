"""Run ``validate``, and save docs/images/validate.png: ``python -m docs.scripts.photograph_validate``."""

import tempfile
from pathlib import Path

import muonpool
from docs.scripts.images import TOP_OF_PAGE, photograph, require_chromium


def main() -> None:
    require_chromium()
    with tempfile.TemporaryDirectory() as folder:
        print(muonpool.validate(folder).verdict)
        photograph(Path(folder), TOP_OF_PAGE, "validate.png")


if __name__ == "__main__":
    main()
