"""Monitor the toy campaign of docs/monitoring.md, and save its page: ``python -m docs.scripts.photograph_monitor``."""

import re
import tempfile
from pathlib import Path

import muonpool
from docs.scripts.images import IMAGES, photograph, require_chromium

_EVENTS = 5000
_WITHOUT_NOTES = "<style>h1, .guide, .section, footer { display: none }</style>"


def main() -> None:
    require_chromium()
    page = (IMAGES.parent / "monitoring.md").read_text(encoding="utf-8")
    (settings,) = re.findall(r"```toml\n(# campaign\.toml\n.*?)```", page, re.DOTALL)
    with tempfile.TemporaryDirectory() as folder:
        config, events = Path(folder, "campaign.toml"), Path(folder, "campaign.parquet")
        config.write_text(settings)
        muonpool.simulate_file(events, "EH1", _EVENTS, 1, settings=muonpool.Config.from_toml(config).simulation)
        print(muonpool.monitor(muonpool.EventFiles(events), folder).verdict)
        photograph(Path(folder), _WITHOUT_NOTES, "monitor.png")


if __name__ == "__main__":
    main()
