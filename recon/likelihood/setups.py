"""What the fit needs for each kind of muon, built once for a hall and a light model."""

import functools
import math
import threading
from typing import NamedTuple

from recon.base.arrays import Array
from recon.hall import Hall
from recon.likelihood.ad_light import ad_setup
from recon.likelihood.bank import Bank, build_bank
from recon.likelihood.features import THROUGH_GOING_M
from recon.likelihood.fit import Setup
from recon.likelihood.model import LightModel, pool_shape, zone_views
from recon.likelihood.model_file import ModelFile
from recon.likelihood.reading import slots_of
from recon.settings import LikelihoodSettings, ReconSettings

_building = threading.Lock()


class Kind(NamedTuple):
    """Of a muon, as in LightModel."""

    upward: bool = False
    range_m: float = THROUGH_GOING_M


def setup_of(
    hall: Hall, model: LightModel, bank: Bank, settings: LikelihoodSettings, ad_index: float | None = None
) -> Setup:
    """It holds scratch space, so each thread needs its own. Without their refractive index, the ADs take no part."""
    return Setup(
        pool=hall.pool,
        blurred=zone_views(hall, model, sharp=False),
        sharp=zone_views(hall, model, sharp=True),
        bank=bank,
        slots=slots_of(hall),
        ads=ad_setup(hall, ad_index),
        min_hits=settings.min_hits,
        starts=settings.starts,
        rpc_resolution_m=settings.rpc_resolution_m,
        log_light_scale=math.log(settings.light_scale),
    )


@functools.lru_cache(maxsize=2)
def _built(hall: Hall, model_file: ModelFile) -> dict[Kind, tuple[LightModel, Bank]]:
    """The kinds that have been asked for so far."""
    return {}


class Setups(NamedTuple):
    hall: Hall
    model_file: ModelFile
    settings: ReconSettings

    def of(self, kind: Kind) -> Setup:
        switches = self.settings.lms
        ad_index = switches.ad_refractive_index if switches.use_ads else None
        return setup_of(self.hall, *self._model_and_bank(kind), self.settings.likelihood, ad_index)

    @property
    def error_weights(self) -> Array:
        return self._model_and_bank(Kind())[0].error_weights

    def _model_and_bank(self, kind: Kind) -> tuple[LightModel, Bank]:
        with _building:
            built = _built(self.hall, self.model_file)
            if kind not in built:
                model = self.model_file.model(pool_shape(self.hall), upward=kind.upward)._replace(range_m=kind.range_m)
                built[kind] = model, build_bank(self.hall, model)
            return built[kind]
