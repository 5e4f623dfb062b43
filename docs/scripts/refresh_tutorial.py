"""Run the tutorial, and renew the output and the pictures that it shows: ``python -m docs.scripts.refresh_tutorial``.

The prose is left alone, so read the diff for numbers that it quotes.
"""

import tempfile
from pathlib import Path

from docs.scripts.images import TOP_OF_PAGE, only_figure, photograph, require_chromium, save_small
from tests.docs.tutorial import OUTPUTS, PAGE, page_with_outputs, run_tutorial


def main() -> None:
    require_chromium()
    with tempfile.TemporaryDirectory() as folder:
        checkout, outputs = run_tutorial(Path(folder))
        PAGE.write_text(page_with_outputs(outputs), encoding="utf-8")
        made = checkout / OUTPUTS
        save_small(made / "event.png", "display.png")
        photograph(made / "report", only_figure("Fig. 5"), "tutorial-report.png")
        photograph(made / "regress", TOP_OF_PAGE, "tutorial-regress.png")
        photograph(made / "pool", TOP_OF_PAGE, "tutorial-tune.png")
        photograph(made / "sky", TOP_OF_PAGE, "tutorial-flux.png")


if __name__ == "__main__":
    main()
