"""Fit the likelihood tracker's light model to the toy Monte Carlo."""

import numpy as np
from scipy.optimize import minimize

from muonpool_base.arrays import Array
from muonpool_base.outputs import PathLike, atomic_path, check_outputs
from muonpool_base.workers import Workers
from recon.directions import angle_between_deg, unit_vectors
from recon.hall import DETECTORS, Hall, load_hall
from recon.hits import prepare_hits
from recon.likelihood.model import ZONES, LightModel, Network, pool_shape, save_models
from recon.likelihood.search import build_bank
from recon.likelihood.tracker import run_fits
from recon.likelihood.uncertainty import error_terms
from recon.offsets import Offsets
from toymc.generator import BLOCK_EVENTS, Generator
from validation.config import Config
from validation.fitting.likelihood_data import examples, with_slid_pmts
from validation.fitting.network import fit_network

_LAYOUTS = 4
# Hidden widths, in whole blocks of the kernel, and steps for each simulated event, by whether the network is sharp.
_HIDDEN = {False: (30, 18), True: (54, 36)}
_STEPS_PER_EVENT = {False: 0.4, True: 1.0}
# Far from the seeds that validation and users draw.
_SEED = 700_000


def fit_likelihood_model(
    output: PathLike, events: int = 60_000, config: Config | None = None, workers: Workers | None = None
) -> dict[str, float]:
    """Fit both pool shapes, each to ``events`` events of realistic light. Returns each zone's cost per PMT."""
    config, workers = (config or Config()).for_light("realistic"), workers or Workers()
    check_outputs([output])
    models = {}
    figures: dict[str, float] = {}
    for hall in (load_hall("EH1"), load_hall("EH3")):
        fitted = _fit_networks(hall, events, config, workers)
        iws, ows, sharp_iws, sharp_ows = (fitted[sharp, zone][0] for sharp in (False, True) for zone in ZONES)
        model = LightModel((iws, ows), (sharp_iws, sharp_ows), np.empty(0))
        models[pool_shape(hall)] = model._replace(
            error_weights=fit_error_weights(hall, model, events // 10, config, workers)
        )
        figures |= {f"{pool_shape(hall)} {DETECTORS[zone]}": fitted[True, zone][1] for zone in ZONES}
    with atomic_path(output) as temporary:
        save_models(models, temporary)
    return figures


def _fit_networks(
    hall: Hall, events: int, config: Config, workers: Workers
) -> dict[tuple[bool, int], tuple[Network, float]]:
    rng = np.random.default_rng(_SEED)
    layouts = [hall, *(with_slid_pmts(hall, rng) for _ in range(_LAYOUTS - 1))]
    generators = [Generator(layout, _SEED + index, config.simulation) for index, layout in enumerate(layouts)]
    blocks = max(_LAYOUTS, events // BLOCK_EVENTS)

    def simulate(block: int) -> list[Array]:
        generator = generators[block * _LAYOUTS // blocks]
        sample = generator.events(max(1, events // blocks), block * BLOCK_EVENTS)
        return [
            examples(generator, sample, zone, sharp, np.random.default_rng([_SEED, block])) for sharp, zone in kinds
        ]

    kinds = [(sharp, zone) for sharp in (True, False) for zone in ZONES]
    tables = list(map(np.concatenate, zip(*workers.map(simulate, range(blocks), hall.name, blocks), strict=True)))

    def fit(index: int) -> tuple[Network, float]:
        sharp = kinds[index][0]
        steps = max(1, round(_STEPS_PER_EVENT[sharp] * events))
        return fit_network(tables[index], _HIDDEN[sharp], steps, np.random.default_rng([_SEED, index]))

    return dict(zip(kinds, workers.map(fit, range(len(kinds)), f"{hall.name} networks", len(kinds)), strict=True))


def fit_error_weights(hall: Hall, model: LightModel, events: int, config: Config, workers: Workers) -> Array:
    """Quantile regression, at 68%, of the logarithm of the direction error of fresh tracks."""
    generator, bank = Generator(hall, _SEED + _LAYOUTS, config.simulation), build_bank(hall, model)

    def terms_and_misses(block: int) -> Array:
        batch, truth = generator.events(min(BLOCK_EVENTS, max(events, 50)), block * BLOCK_EVENTS)
        hits = prepare_hits(batch, hall, Offsets(hall.pmts.pmt, generator.offset_ns), config.time_walk)
        # Some of the events that have an RPC hit are fitted without it.
        hits.rpc_m[::3] = np.nan
        fits = run_fits(hits, hall, model, bank, config.likelihood)
        true = unit_vectors(truth["true_theta_deg"], truth["true_phi_deg"])[fits["fitted"]]
        fits = fits[fits["fitted"]]
        return np.column_stack([error_terms(fits), np.log(angle_between_deg(-fits["travel"], true))])

    blocks = max(1, events // BLOCK_EVENTS)
    table = np.concatenate(list(workers.map(terms_and_misses, range(blocks), f"{hall.name} errors", blocks)))
    table = table[np.isfinite(table).all(axis=1)]
    terms, log_miss = table[:, :-1], table[:, -1]

    def pinball(weights: Array) -> float:
        excess = log_miss - terms @ weights
        return float(np.mean(0.18 * excess + 0.5 * np.hypot(excess, 0.02)))

    return np.asarray(minimize(pinball, np.linalg.lstsq(terms, log_miss)[0]).x)
