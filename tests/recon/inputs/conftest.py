import pandas as pd
import pytest

import recon
import validation
from tests.recon.inputs.layouts import HITS, RPC
from tests.seeds import seeded
from toymc import SimulationSettings


class Sample:
    """A few realistic events as another program would give them: with truth, and without metadata."""

    def __init__(self, folder):
        realistic = SimulationSettings(light="realistic")
        validation.simulate_file(folder / "toy.parquet", "EH1", 60, seeded(4), settings=realistic)
        self.offsets, self.pmts = folder / "offsets.csv", folder / "pmts.csv"
        toy = recon.EventFiles(folder / "toy.parquet")
        toy.offsets.write(self.offsets)
        toy.hall.pmts.to_frame().to_csv(self.pmts, index=False)
        self.with_truth = pd.read_parquet(folder / "toy.parquet").filter(
            regex="^(event|hit|rpc|true_(x0|y0|theta|phi))"
        )
        self.frame = self.with_truth[["event_id", *HITS, *RPC]]
        self.options = "--hall", "EH1", "--pmts", self.pmts, "--offsets", self.offsets
        self._output = folder / "tracks.parquet"

    def open(self, path, **settings):
        given = recon.ReconSettings().input.changed(**settings)
        return recon.EventFiles(path, hall="EH1", pmts=self.pmts, offsets=self.offsets, settings=given)

    def tracks(self, path, rpc="auto", **settings):
        recon.reconstruct_files(self.open(path, **settings), self._output, rpc=rpc)
        return pd.read_parquet(self._output)

    def tracks_of(self, frame, **options):
        frame.to_parquet(self._output.with_name("given.parquet"))
        return self.tracks(self._output.with_name("given.parquet"), **options)

    def true_tracks(self):
        """Return the true muons as a table of tracks, with 1 degree added to theta."""
        tracks = self.with_truth.filter(regex="^(event|true)").rename(columns=lambda name: name.removeprefix("true_"))
        return tracks.assign(status="ok", theta_deg=tracks["theta_deg"] + 1)


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    return Sample(tmp_path_factory.mktemp("sample"))
