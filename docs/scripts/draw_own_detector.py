"""Draw the example of docs/own-detector.md: ``python -m docs.scripts.draw_own_detector``."""

import tempfile
from pathlib import Path

import muonpool
from docs.scripts.images import save_small
from tests.docs.own_detector import write_example


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        picture = Path(name, "tank.png")
        muonpool.display_hall(muonpool.load_hall(write_example(Path(name))), picture)
        save_small(picture, "own-detector.png")


if __name__ == "__main__":
    main()
