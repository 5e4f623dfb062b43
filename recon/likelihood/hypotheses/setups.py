"""Assemble the searcher and the fitter for each kind of muon. Light models and template banks are built once."""

import functools
import math
import threading
from typing import NamedTuple

from recon.base.arrays import Array
from recon.base.simd import aligned_records
from recon.geometry.solids import solids_of
from recon.hall import Hall
from recon.likelihood.cost.reading import new_observation, slots_of
from recon.likelihood.cost.single import SCRATCH, Problem
from recon.likelihood.light_model.ad_light import ad_setup
from recon.likelihood.light_model.features import THROUGH_GOING_M
from recon.likelihood.light_model.model import LightModel, zone_evaluators
from recon.likelihood.light_model.model_file import ModelFile
from recon.likelihood.minimiser.fit import Fitter
from recon.likelihood.search.bank import Bank, build_bank
from recon.likelihood.search.single import Searcher, new_search_scratch
from recon.settings import LikelihoodSettings, ReconSettings

# The blurred model is fitted with an RPC that is blurred too, by this factor.
_BLURRED_RPC_FACTOR = 2

_building = threading.Lock()


class Kind(NamedTuple):
    """A kind of muon: downward or upward, and through-going or stopping after ``range_m`` in the pool."""

    upward: bool = False
    range_m: float = THROUGH_GOING_M


class Setup(NamedTuple):
    """The searcher and the fitter for one kind of muon. They hold working space, so each thread needs its own."""

    searcher: Searcher
    fitter: Fitter


def fitter_of(hall: Hall, model: LightModel, settings: LikelihoodSettings, ad_index: float | None = None) -> Fitter:
    """Return a new fitter. ``ad_index`` is the ADs' refractive index; with None, the ADs take no part."""
    slots = slots_of(hall)
    ads = ad_setup(hall, ad_index)
    sharp = Problem(
        solids=solids_of(hall.tank),
        evaluators=zone_evaluators(hall, model, sharp=True),
        observed=new_observation(slots),
        ads=ads.light,
        rpc_resolution_m=settings.rpc_resolution_m,
        log_light_scale=math.log(settings.light_scale),
        scratch=aligned_records((1,), SCRATCH)[0],
    )
    blurred = sharp._replace(
        evaluators=zone_evaluators(hall, model, sharp=False),
        rpc_resolution_m=_BLURRED_RPC_FACTOR * settings.rpc_resolution_m,
    )
    return Fitter(blurred, sharp, slots, ads)


def setup_of(
    hall: Hall, model: LightModel, bank: Bank, settings: LikelihoodSettings, ad_index: float | None = None
) -> Setup:
    """Return a new searcher and fitter, which share the record of the event."""
    fitter = fitter_of(hall, model, settings, ad_index)
    searcher = Searcher(
        bank=bank,
        slots=fitter.slots,
        observed=fitter.sharp.observed,
        scratch=new_search_scratch(),
        min_hits=settings.min_hits,
        starts=settings.starts,
        log_light_scale=fitter.sharp.log_light_scale,
        middle_z_m=float(hall.tank.centre_m[2]),
    )
    return Setup(searcher, fitter)


@functools.lru_cache(maxsize=5)
def _built(hall: Hall, model_file: ModelFile) -> dict[Kind, tuple[LightModel, Bank]]:
    """Return the cache of light models and banks, by kind of muon, for this hall and model file."""
    return {}


class Setups(NamedTuple):
    """A factory of the Setup for any kind of muon, in one hall with one model file and one set of settings."""

    hall: Hall
    model_file: ModelFile
    settings: ReconSettings

    def of(self, kind: Kind) -> Setup:
        switches = self.settings.switches
        ad_index = switches.ad_refractive_index if switches.use_ads else None
        return setup_of(self.hall, *self._model_and_bank(kind), self.settings.likelihood, ad_index)

    @property
    def model(self) -> LightModel:
        """The light model for a downward muon."""
        return self._model_and_bank(Kind())[0]

    @property
    def error_weights(self) -> Array:
        return self.model.error_weights

    def _model_and_bank(self, kind: Kind) -> tuple[LightModel, Bank]:
        with _building:
            built = _built(self.hall, self.model_file)
            if kind not in built:
                model = self.model_file.model(self.hall, upward=kind.upward)._replace(range_m=kind.range_m)
                built[kind] = model, build_bank(self.hall, model, stored=True)
            return built[kind]
